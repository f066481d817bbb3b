"""A book under past markets as they were, and under the user's own shocks."""
