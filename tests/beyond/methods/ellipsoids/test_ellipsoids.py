"""DPO-MPC and EMPC, as `synthesize` finds them."""

import numpy as np
import pytest

import fmjs_core as fmjs


@pytest.mark.parametrize("weight", [0.01, 0.5])
def test_the_weight_in_op3_gives_the_region_of_the_lmi_as_typed(weight):
    from fmjs_core.tools.study import transcription

    arm = fmjs.robot_arm(x_max=3.13)
    design = fmjs.synthesize(arm, "dpo", op3_weight=weight)
    typed = transcription.op3(arm, design.K, 0.999, weight)
    areas = np.pi * np.sqrt(np.linalg.det(typed.L[:, 0]))
    np.testing.assert_allclose([design.area(i) for i in range(4)], areas, rtol=5e-3)
    assert abs(design.area(0) / fmjs.synthesize(arm, "dpo").area(0) - 1) > 0.05


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"op3_weight": bad}, "op3_weight") for bad in (1, -0.1, "much", [0.1, 0.2], np.nan)]
    + [({"op3_weight": 0.1, "method": "empc"}, "does not apply")],
)
def test_a_weight_in_op3_that_cannot_be_used(arm, options, cause):
    with pytest.raises(fmjs.PlantError, match=cause):
        fmjs.synthesize(arm, **options)


@pytest.mark.parametrize("seed", range(4))
def test_with_one_state_the_region_holds_the_terminal_set_and_no_state_that_is_lost(seed):
    """Under x+ = a x + u, no input brings back a state beyond u_max / (a - 1)."""
    a, u_max = np.random.default_rng(seed).uniform([1.2, 0.5], [3, 2])
    for method in ("dpo", "empc"):
        design = fmjs.synthesize(fmjs.Plant(a, 1, u_max=u_max), method)
        terminal, region = design.area(0, terminal=True) / 2, design.area(0) / 2
        saturates_at = u_max / abs(design.K.item())  # and sigma is a quarter of the level there
        assert terminal == pytest.approx(saturates_at / 2, rel=0.01)
        assert terminal < region < u_max / (a - 1)
