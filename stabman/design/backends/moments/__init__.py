"""The method "moments": noise, jumps, a period, a horizon or a discount, by second moments."""
