"""The paper's model: its factors, their polytope, the likelihood and the Euler step.

The paper is Cohen, Reisinger and Wang, *Estimating risks of option books using neural-SDE market
models* (arXiv 2202.07148). ``docs/method/sde.md`` lists where this code departs from it.
Its sections are found in these modules:

- 2.1, the model: ``factors.model``, ``model``
- 2.2, dynamic and static arbitrage: ``factors.drift``, ``factors.polytope``
- 2.3, conditions at the faces: ``boundary``
- 3.2, decoding the factors: ``factors.decode``, ``factors.metrics``
- 3.3 and 3.4, training the networks: ``training``, ``lightning_module``
- 3.5, historical residuals: ``residuals``
- 3.6, simulation: ``euler``, ``paths``
- 4.2, scenarios for risk: ``engines.nsde_engine``

Throughout, d counts the primary factors xi, q the secondary ones, N the lattice's nodes, F the
polytope's faces, T days or points, and M simulated paths. Coefficients are for a year of model
time, in which a trading day is ``dt = STEP``.
"""
