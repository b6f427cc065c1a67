"""The kinds of element. Each is one file that implements the interface `family.Family`.

`vem` is the conforming scalar element and `dg` the discontinuous one; `scalar` holds what they
share. `vem_rt` is the element for H(div) and `vem_n` that for H(curl); `mappings` holds their Piola
maps.
"""
