"""The lemmas: OP2 in `terminal`, OP3 in `prediction`, OP4 in `cost`, OP5 in `perturbation`.

Each takes a `problem.Problem`. The paper writes its LMIs as negative definite; here each has the opposite sign.
"""
