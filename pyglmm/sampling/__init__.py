"""Small update steps of one shape, the samplers that are lists of them, and the driver that runs chains."""
