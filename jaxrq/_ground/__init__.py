"""The ground floor: operators, vectors, results and tolerances. It knows no algorithm."""
