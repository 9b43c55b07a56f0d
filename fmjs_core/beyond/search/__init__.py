"""The one way from a plant to a design. Begin at `search.designed`.

These are all the retries, from the outermost to the innermost, with the module of each.

1. `ranges`: a wider range for a nonlinear state without bounds, if the region reaches the end of the first.
2. `balanced_weights`: weights that suit the units, and the plant's own.
3. `candidates`: one method after another. A method that is asked for by name is the only one.
4. `models`: the plant's models, from the most promising, until the method has a design on one.
5. `one_model`: the given rules, and then a narrowed sector, which `narrowing` chooses.
6. `attempt`: wider caps if they keep x0 out, and a closer fence if the memberships fail on the region.
7. `attempt`: the largest design, and then one that holds x0.
8. `attempt`: the ladder. The usual margin and then a smaller one, each quickly and then carefully; then on new scales.

After all of these, `planning` adds a plan for a start that the region of `auto` misses.

Cells that fall short are grown again by their own method. Its `regrowth` lists the remedies. The slopes
need neither rules nor steps 5 to 8, and have their own search in `envelopes`.

The `record` keeps what steps 3 and 4 tried and skipped. The note on the choice and the refusal come from it.
"""
