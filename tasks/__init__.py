"""The steps that flows arrange, the config and the store. Not a public interface."""
