"""The method of Hatjispyros and Walker (arXiv:1511.03968), in its own order.

| module | in the paper |
|---|---|
| `candidates`, `scoring` | Definitions 1 and 2: the candidate at one θ, its strengths and the CES |
| `zoom`, `levels` | stage 1, which maximises the CES over ever finer grids; each grid's trace |
| `backward_map` | stage 2, which sharpens the candidate by the inverse map |
| `polish` | stage 3, which samples θ and the orbit together |
| `method` | the three in a chain, as `pmsym.estimate` runs them |
| `experiment`, `printed`, `report` | its example, the values that it prints, and ours beside them |

Its model is `pmsym.CensoredOrbit`, and its two updates are the step methods `pmsym.OrbitSlice` and
`pmsym.ParameterGibbs`.
"""
