"""What anyone can do with a verdict's evidence: build the matrix, and look."""

import numpy as np


def matrix(model, points):
    return model.covariance(points[:, None] - points)


def recomputed(model, example):
    points, weights = np.asarray(example.coordinates), np.asarray(example.weights)
    return weights @ matrix(model, points) @ weights
