"""The paper's family: PASD, and the methods that it is compared with."""
