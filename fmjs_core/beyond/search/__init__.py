"""The one way from a plant to a design. Begin at `search.designed`.

Each stage is given the options and the rest of the search, and returns a certificate. These are the stages and all
their retries, from the outermost to the innermost. Under `auto` they all draw on the one budget that `effort` sets.

1. `wrappers/observer/search`: a quick observer, a gentler one, and then a late design for the errors that last.
2. `auto`: a plan for a start that the region misses, with longer horizons and wider margins, and then for wider boxes.
3. `ranges`: wider or narrower ranges for the nonlinear states without bounds, and then finer cells on the best.
4. `balanced_weights`: weights that suit the units, and the plant's own.
5. `equations`: the cells alone, if no linear gain holds the target; and all modes again, on one share of the bounds.
6. `choice`: one method after another, as `auto` orders them. A method that is asked for by name is the only one.
7. `models`: the plant's models, from the most promising, until the method has a design on one.
8. `one_model`: the given rules, and then a narrowed sector, which `narrowing` chooses.
9. `attempt`: wider caps if they keep x0 out, and a closer fence or a smaller region if the memberships fail on it.
10. `attempt`: the largest design, and then one that holds x0.
11. `ladder`: the usual margin and then a smaller one, each quickly and then carefully; then on new scales.

A method may have retries of its own, in its folder. If all fails, `refusal` tries smaller shares of any disturbance.
The `record` keeps what stages 6 and 7 tried and skipped. The note on the choice and the refusal come from it.
"""
