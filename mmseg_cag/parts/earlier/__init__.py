"""Parts that only the recipes of earlier releases use: `auto`, `plus` and the stage-free one."""
