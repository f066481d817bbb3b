"""The paper's model: its factors, their polytope, the likelihood and the Euler step."""
