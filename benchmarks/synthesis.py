"""A redesign after a change of probabilities, alone and in the explorer."""

import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import fmjs_core as fmjs
from fmjs_core.beyond.plant.probabilities import with_probabilities
from fmjs_core.beyond.search.search import designed
from fmjs_core.lmi.decrease import MeanSquare
from fmjs_core.lmi.problem import MARGIN
from fmjs_core.tools.study import transcription


def redesign() -> fmjs.Table:
    # Within 3.13 the memberships hold, so fmjs adds no bound of its own and both sides solve the same problems.
    arm, rows = fmjs.robot_arm(x_max=3.13), []
    fmjs.synthesize(arm, "dpo", sigma=15, controller_rules=2)
    for value in (0.3, 0.5, 0.7):
        plant = arm.replace(P=with_probabilities(arm.P, {(0, 3): value}))
        began = time.perf_counter()
        design: Any = fmjs.synthesize(plant, "dpo", sigma=15, controller_rules=2)
        between = time.perf_counter()
        K, W, _ = transcription.op2(plant, 15)
        prediction = transcription.op3(plant, K, 1 - MARGIN, MeanSquare.core_weight)
        transcription.op4(plant, prediction)
        ours, plain = between - began, time.perf_counter() - between

        Q = np.linalg.inv(design.P_region)
        _, trace = transcription.op4(plant, _as_prediction(design))  # OP3 does not fix the dynamics uniquely
        pairs = [
            (np.linalg.det(15 * np.linalg.inv(design.P_terminal)) ** 0.5, np.linalg.det(W) ** 0.5),
            (np.linalg.det(Q[:, :2, :2]) ** 0.5, np.linalg.det(prediction.L[:, 0]) ** 0.5),
            (np.einsum("iab,iba->i", design.Psi, Q).mean(), trace),
        ]
        rows.append([value, ours, plain, round(plain / ours), *(f"{np.abs(a / b - 1).max():.1e}" for a, b in pairs)])
    columns = [
        "New P[0,3]",
        "Ours (s)",
        "Plain (s)",
        "Ratio",
        "Terminal areas differ by",
        "Region areas",
        "OP4's objective",
    ]
    return fmjs.Table("A redesign", columns, rows)


def _as_prediction(design: Any) -> transcription.Prediction:
    plant, law = design.plant, np.concatenate([design.K, design.C], axis=3)[:, :1]
    Xi = np.zeros((4, 4, 2, 4, 4))
    Xi[..., :2, :], Xi[..., 2:, 2:] = ((plant.A @ np.eye(2, 4) + plant.B @ law)[:, None], design.A_eta[:, :, ::2])
    P = design.P_region[:, None]
    return transcription.Prediction(np.linalg.inv(P)[..., :2, :2], P, Xi[:, :, :, None, None], law)


def explorer() -> fmjs.Table:
    """Each key press is followed by the same redesign alone, in this process, while the browser is idle."""
    from lab import explorer_page, key_to_picture, slider

    if not (chromium := shutil.which("chromium")):
        return fmjs.Table("From a key press to the picture", [], [], ["Left out, since Chromium is not installed."])
    arm, times = fmjs.robot_arm(), []
    fmjs.synthesize(arm, "dpo")
    with tempfile.TemporaryDirectory() as folder, explorer_page(Path(folder), chromium, quiet=True) as page:
        slider(page, "1 → 4").locator(".noUi-handle").focus()
        for press in range(1, 26):
            page.wait_for_timeout(400)
            shown = key_to_picture(page, "ArrowRight")
            page.wait_for_timeout(400)
            plant = arm.replace(P=with_probabilities(arm.P, {(0, 3): arm.P[0, 3] + press / 100}))
            began = time.perf_counter()
            fmjs.synthesize(plant, "dpo", hold_x0=False)
            between = time.perf_counter()
            designed(plant, method="dpo", hold_x0=False)
            times.append([shown, between - began, time.perf_counter() - between])
    shown, *others = np.array(times).T
    names = ("The redesign alone: synthesize", "The same, less its trial runs")
    rows = [[name, np.median(shown), np.median(alone), np.median(shown / alone)] for name, alone in zip(names, others)]
    return fmjs.Table("From a key press to the picture", ["Against", "Ours (s)", "Theirs (s)", "Ratio"], rows)
