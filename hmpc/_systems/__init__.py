"""Systems made of subsystems, each of which its owner writes as CasADi expressions. Only their use imports CasADi."""
