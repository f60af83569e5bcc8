"""The parts of the robust estimator: controls, feedback, serial correlation and pooling."""
