"""The agent, and what all nodes share: messages, the mailbox, and the interfaces to a runtime and to a scheme."""
