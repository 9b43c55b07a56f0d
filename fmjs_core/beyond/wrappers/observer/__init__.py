"""An observer around another design, for a plant whose states are not all measured.

The observer's `errors` have a bound that shrinks to a floor. The `estimate` is then itself a plant, which the
corrections disturb, and whose bounds are tighter by that error (Mayne, Raković, Findeisen and Allgöwer, 2006).
"""
