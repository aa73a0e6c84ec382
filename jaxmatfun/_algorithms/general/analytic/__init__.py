"""A user's analytic function: one Taylor series, Schur–Parlett, or a contour integral."""
