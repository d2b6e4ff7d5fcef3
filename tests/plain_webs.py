"""An oracle for the screen of food webs, and its peer in the benchmark."""

import numpy as np


def numpy_screen(family, press, observed, webs, block=8192):
    """The plain batched NumPy screen: numbers of the stable `webs` with the observed responses.

    A stable matrix is not singular, so the inverse serves, and eigenvalues are taken only of the webs
    that could still match.
    """
    species, matches = family._species, []
    for numbers in np.array_split(webs, -(-len(webs) // block)):
        negative = -(family._core + family._changes(numbers)).astype(float)
        determinant = np.linalg.det(negative).round()
        numbers, negative, determinant = (x[determinant > 0] for x in (numbers, negative, determinant))
        push = np.eye(len(species))[species.index(press)]
        signs = np.sign((np.linalg.solve(negative, push) * determinant[:, None]).round())
        keep = (signs[:, [species.index(one) for one in observed]] == list(observed.values())).all(1)
        matches.append(numbers[keep][np.linalg.eigvals(-negative[keep]).real.max(1) < -1e-9])
    return np.concatenate(matches)
