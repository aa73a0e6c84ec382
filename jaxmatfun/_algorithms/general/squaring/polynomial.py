"""The Taylor polynomial of the exponential, in few products."""

import math
from typing import Any

import numpy as np

from jaxmatfun._core import loops
from jaxmatfun._core.block_rows.block_row import BlockRow

# c1 to c20 of the five-product scheme of order 21 in Sastre, Ibáñez and Defez, "Boosting the
# computation of the matrix exponential" (2019). A test expands it and compares with 1/k!.
COEFFICIENTS = (
    1.161658834444880e-06, 4.500852739573010e-06, 5.374708803114821e-05, 2.005403977292901e-03,
    6.974348269544424e-02, 9.418613214806352e-01, 2.852960512714315e-03, -7.544837153586671e-03,
    1.829773504500424e00, 3.151382711608315e-02, 1.392249143769798e-01, -2.269101241269351e-03,
    -5.394098846866402e-02, 3.112216227982407e-01, 9.343851261938047e00, 6.865706355662834e-01,
    3.233370163085380e00, -5.726379787260966e00, -1.413550099309667e-02, -1.638413114712016e-01,
)  # fmt: skip


def taylor_expm1(x: BlockRow, x2: BlockRow, x3: BlockRow) -> BlockRow:
    """exp(X) - I through order 21, from X and its square and cube."""
    c = (0.0, *COEFFICIENTS)
    y0 = x3 @ (c[1] * x3 + c[2] * x2 + c[3] * x)
    y1 = (y0 + c[4] * x3 + c[5] * x2 + c[6] * x) @ (y0 + c[7] * x3 + c[8] * x2)
    y1 = y1 + c[9] * y0 + c[10] * x3 + c[11] * x2
    y2 = (y1 + c[12] * x3 + c[13] * x2 + c[14] * x) @ (y1 + c[15] * y0 + c[16] * x)
    return y2 + c[17] * y1 + c[18] * y0 + c[19] * x3 + c[20] * x2 + x


def horner_expm1(x: BlockRow, x2: BlockRow, x3: BlockRow) -> BlockRow:
    """`taylor_expm1` by Horner's rule in X^3. Tiny products are slow to compile, and a loop holds only one."""

    def three_terms(c: Any) -> BlockRow:
        return c[2] * x3 + c[1] * x2 + c[0] * x

    c = np.array([1 / math.factorial(k) for k in range(1, 22)], x.base.real.dtype).reshape(7, 3)
    start = three_terms(c[-1]).filled()
    return loops.scan(lambda y, c: (x3.times(y, stored=True) + three_terms(c), None), start, c[-2::-1])[0]
