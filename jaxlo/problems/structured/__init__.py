"""Problems whose parts are known, so that a change is cheap to evaluate."""
