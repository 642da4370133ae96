"""The Non-Local Means (NLM) operator, and functions of its spectrum.

The operator is A = D^-1 W, where W holds the similarity of each pair of patches and D holds W's row
sums. `_operator.py` has its interface and its global form, and `_window.py` and `_graph.py` are the
other two forms. A response f is applied to A's eigenvalues by a Chebyshev series (`_chebyshev.py`),
or through the leading eigenpairs (`_eigen.py`).

"The paper" is May, Keller, Sharon and Shkolnisky, "An algorithm for improving Non-Local Means
operators via low-rank approximation", arXiv 1412.2067.
"""
