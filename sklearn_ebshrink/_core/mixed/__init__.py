"""The linear algebra of a Gaussian mixed model at given variances.

The model is ``x = local terms + shared effects + noise``. Local terms are paths in time and nested
levels. They tie together only the rows of one block, and are solved exactly in linear time. Shared
effects may tie any rows, and are solved by Cholesky's method or by conjugate gradients.
"""
