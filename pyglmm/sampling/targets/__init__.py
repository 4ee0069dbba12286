"""Log densities on unconstrained coordinates, which the Metropolis and Hamiltonian steps move on."""
