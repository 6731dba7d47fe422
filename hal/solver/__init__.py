"""The exact lasso solver: an active-set Newton method on a basis that is never stored.

The problem, for basis columns h_j with penalty weights w_j (0 for the intercept), is

    minimise  mean_i loss(y_i, sum_j b_j h_j(x_i))  +  alpha * sum_j w_j |b_j|.

Write g_j for minus the slope of the mean loss in b_j. A fit is optimal if and only if

    g_j = alpha w_j sign(b_j)   for each column in the fit (the *active set*), and
    |g_j| <= alpha w_j          for every other column. One that breaks this is a *violator*.

Alphas fall from the largest that admits a term (`path`), each starting from the last solution.
At one alpha, *rounds* (`rounds.run_rounds`) repeat these steps:

1. Compute the fitted values and residuals, by running the basis's scan backwards
   (`evaluation.predict`). A few steps are added up from their bits instead.
2. Compute g for every column at once, by running it forwards (`hal.basis.scan.correlate`). A
   step's g is the sum of the residuals at or above its knot, so this takes a few additions for
   each row and section, and no matrix (`hal.basis.plan`).
3. If both conditions hold, within a tolerance, record the solution and go to the next alpha. As
   step 2 covered the whole basis, this certifies the optimum.
4. Otherwise take a batch of the worst violators (`violators.nominate`), compute their inner
   products with the active columns (`products`), and append them to the Cholesky factor of the
   active Gram matrix (`active_set.admit`).
5. With the signs held, the objective is quadratic. Move towards its minimum. If a coefficient
   reaches zero first, stop there, delete its column from the factor, and move again
   (`active_set.descend`).

Under squared error step 5 is exact. Under another loss it is a Newton step on a quadratic model,
whose factor is reused until it stops cutting the violation quickly; a step that raises the
objective is undone and damped. Cox's loss and the multinomial have Hessians that are not diagonal
(`coupled`), and take the same steps.

The folds of a cross-validation and the fit to all rows are *lanes*. Up to eight share each scan,
as the elements of one vector instruction, and threads take groups of lanes (`lockstep`). No lane
reads another's state, so results do not depend on the number of threads.

The active-set step is that of Osborne, Presnell and Turlach, "A new approach to variable selection
in least squares problems" (2000), taken in batches.
"""
