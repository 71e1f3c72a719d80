"""Write `shared.pickle`, which has objects in format 3. It is written once, and must open in every later release."""

import pickle

import numpy as np

import pgmpy_fcover as fc
from tests.released.record import FOLDER

LINKS, TABLE, SCALES = [[0, 1], [2, 1]], np.array([[0.5, -np.inf], [0.0, 1.0]]), np.array([1.0, 2.0])

if __name__ == "__main__":
    model = fc.ArrayModel([2, 2, 2], [(LINKS, TABLE, SCALES), ([[0], [2]], np.broadcast_to([0.0, 0.25], (2, 2)))])
    objects = [model, fc.FractionalCoveringInference(model), fc.ConditionalCoveringInference(model)]
    (FOLDER / "shared.pickle").write_bytes(pickle.dumps(objects, protocol=4))
