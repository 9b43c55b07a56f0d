/* Seconds per call of the exported controller, over states that change at every call. */
#define _POSIX_C_SOURCE 199309L
#include "fmjs.h"

#include <time.h>

double seconds_per_call(const double *x, const int *mode, int count, int repeats, double *u)
{
    struct timespec began, ended;
    clock_gettime(CLOCK_MONOTONIC, &began);
    for (int repeat = 0; repeat < repeats; repeat++)
        for (int k = 0; k < count; k++) fmjs_control(x + k * FMJS_STATES, mode[k], u + k * FMJS_INPUTS);
    clock_gettime(CLOCK_MONOTONIC, &ended);
    return ((ended.tv_sec - began.tv_sec) + 1e-9 * (ended.tv_nsec - began.tv_nsec)) / count / repeats;
}
