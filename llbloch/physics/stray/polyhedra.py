"""The exact field outside a tetrahedron or an upright prism in which M is linear.

It is that of the charges σ = M·n on the faces, and −∇·M within. With r from the charge to the point,

    4π H = Σ_faces ∫ σ r/|r|³ dS − ∇·M Σ_faces n ∫ 1/|r| dS.

The integrals over a triangle reduce to its solid angle and to integrals along its edges (Graglia, 1993). Every array
has the cell as its last axis, and each cell has a point of its own.
"""

import numpy as np

#: The triangles around a tetrahedron. They face outwards if its first three corners turn anticlockwise from the last.
TETRAHEDRON = (0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)
#: The same for a prism, whose corners 3, 4 and 5 lie above 0, 1 and 2.
PRISM = (0, 2, 1), (3, 4, 5), (0, 1, 4), (0, 4, 3), (1, 2, 5), (1, 5, 4), (2, 0, 3), (2, 3, 5)
#: Keeps a logarithm finite where the point is in line with an edge.
TINY = 1e-200


def exact_field(vertices: np.ndarray, M: np.ndarray, points: np.ndarray, thickness: float | None) -> np.ndarray:
    """Returns H [component, cell].

    Args:
        vertices: The coordinates [vertex, axis, cell] of tetrahedra, or of the triangles of a film.
        M: The magnetisation [vertex, component, cell].
        points: The coordinates [axis, cell].
        thickness: That of the film, which starts at z = 0.
    """
    if thickness:
        bottom = np.insert(vertices, 2, 0, axis=1)
        top = np.insert(vertices, 2, thickness, axis=1)
        vertices = np.concatenate([bottom, top])
        M = np.concatenate([M, M])
    corners = vertices - points
    distances = np.sqrt(np.einsum("van,van->vn", corners, corners))
    first, second, third = corners[1:4] - corners[0]
    # It is negative where the faces' normals point inwards.
    volumes = _dot(_cross(first, second), third) / (2 if thickness else 6)

    of_faces = np.zeros(points.shape)
    of_unit_charge = np.zeros(points.shape)
    outflow = np.zeros(len(volumes))
    for face in map(list, PRISM if thickness else TETRAHEDRON):
        triangles = _Triangles(corners[face], distances[face])
        charges = np.einsum("van,an->vn", M[face], triangles.normals)
        of_faces += triangles.field(charges)
        of_unit_charge += triangles.normals * triangles.potentials
        outflow += triangles.areas * charges.mean(axis=0)
    return np.sign(volumes) * (of_faces - outflow / volumes * of_unit_charge) / (4 * np.pi)


class _Triangles:
    """Triangles with the `corners` [vertex, axis, cell], at these `distances` from a point at the origin.

    The edge v runs from the vertex v to the next.

    Attributes:
        normals: The unit normals, about which the vertices turn anticlockwise.
        areas: The areas.
        potentials: ∫ 1/|r| dS.
    """

    def __init__(self, corners: np.ndarray, distances: np.ndarray) -> None:
        following = [1, 2, 0]
        edges = corners[following] - corners
        self._lengths = np.sqrt(np.einsum("van,van->vn", edges, edges))
        self._tangents = edges / self._lengths[:, None]
        area_vectors = _cross(edges[0], edges[1]) / 2
        self.areas = np.sqrt(_dot(area_vectors, area_vectors))
        self.normals = area_vectors / self.areas
        self._outwards = np.array([_cross(tangent, self.normals) for tangent in self._tangents])

        #: The point's height above the plane, and how far each edge lies beyond the point's foot in it.
        self._heights = -_dot(corners[0], self.normals)
        self._beyond = np.einsum("van,van->vn", corners, self._outwards)
        starts = np.einsum("van,van->vn", corners, self._tangents)
        squares = self._beyond**2 + self._heights**2 + TINY
        at_ends = _stable_sum(distances[following], starts + self._lengths, squares)
        #: ∫ 1/|r| along each edge, and the growth of |r| along it.
        self._logarithms = np.log(at_ends / _stable_sum(distances, starts, squares))
        self._growths = distances[following] - distances

        a, b, c = corners
        divisors = distances.prod(axis=0) + _dot(distances, np.array([_dot(b, c), _dot(c, a), _dot(a, b)]))
        self._solid_angles = 2 * np.arctan2(2 * self._heights * self.areas, divisors)
        self.potentials = _dot(self._beyond, self._logarithms) - self._heights * self._solid_angles

    def field(self, charges: np.ndarray) -> np.ndarray:
        """Returns ∫ σ r/|r|³ dS, for the linear σ that has the values `charges` [vertex, cell]."""
        # The hat function of the vertex opposite an edge falls towards that edge.
        slopes = charges[[2, 0, 1]] * self._lengths / (2 * self.areas)
        gradient = -_combined(self._outwards, slopes)
        at_foot = _dot(slopes, self._beyond)
        across_edges = np.einsum("van,an->vn", self._outwards, gradient)

        along_normal = at_foot * self._solid_angles - self._heights * _dot(across_edges, self._logarithms)
        along_outwards = (at_foot + across_edges * self._beyond) * self._logarithms
        in_plane = _combined(self._outwards, along_outwards) + _combined(self._tangents, across_edges * self._growths)
        return along_normal * self.normals + in_plane - self.potentials * gradient


def _stable_sum(r: np.ndarray, s: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Returns r + s, where r² = s² + `squares`. It loses no digits if s is negative."""
    larger = r + np.abs(s)
    return np.where(s > 0, larger, squares / larger)


def _combined(vectors: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Returns the sum over the edges of vectors [edge, axis, cell] times factors [edge, cell]."""
    return np.einsum("van,vn->an", vectors, factors)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("an,an->n", a, b)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Returns the cross products of vectors [axis, cell], several times as fast as NumPy's own."""
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])
