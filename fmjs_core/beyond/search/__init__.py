"""The one way from a plant to a design. Begin at `search.designed`.

These are all the retries, from the outermost to the innermost, with the module of each.

1. `balanced_weights`: weights that suit the units, and then the plant's own.
2. `search`: one method after another. A method that is asked for by name is the only one.
3. `models`: the plant's models, from the most promising, until the method has a design on one.
4. `one_model`: the given rules, and then a narrowed sector, which `narrowing` chooses.
5. `attempt`: wider caps if they keep x0 out, and a closer fence if the memberships fail on the region.
6. `attempt`: the largest design, and then one that holds x0.
7. `attempt`: the ladder. The usual margin and then a smaller one, each quickly and then carefully; then on new scales.

The `record` keeps what steps 2 and 3 tried and skipped. The note on the choice and the refusal come from it.
"""
