"""Array code that knows no method: noise, the lane pool, selection and resampling."""
