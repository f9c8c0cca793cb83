"""The further tables and figures of a paper on firm pay. Each is imported only when asked for."""
