"""Problems from the user's own code: functions, host functions and subclasses."""
