"""The fixed-step methods of Zhou, Suzuki, Zhang and Zayernouri, "Fast IMEX Time Integration of
Nonlinear Stiff Fractional Differential Equations". Numbers such as (3.14) are its equations.

Start at `window`, which holds the equations of the scheme. `engines` solves one window after
another, `integrate` adds the first steps and the diagnosis, and `solver` chooses the meshes.

Tuned constants that cite no source were set on the random problems of tests/helpers/generator.py.
"""
