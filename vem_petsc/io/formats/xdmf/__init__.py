"""XDMF: XML that describes grids, whose numbers are usually in an HDF5 file beside it.

    <Xdmf><Domain>
      <Grid Name="mesh">                                    A mesh.
        <Topology TopologyType="Triangle"> <DataItem>mesh.h5:/Mesh/mesh/topology</DataItem>
        <Geometry GeometryType="XY"> <DataItem>...
      <Grid Name="facets">                                  Tags, on the points of a mesh.
        <xi:include xpointer="xpointer(/Xdmf/Domain/Grid[1]/Geometry)"/>
        <Topology TopologyType="Polyline"> <DataItem>...
        <Attribute Center="Cell"> <DataItem>...
      <Grid Name="u" GridType="Collection" CollectionType="Temporal">
        <Grid>                                              A step of a function on a mesh.
          <xi:include xpointer="..."/>
          <Time Value="0.5"/>
          <Attribute Name="u" Center="Node"> <DataItem>...

For reading, `items` decodes a <DataItem>, and `topology` and `grids` read one <Grid>. `layout`
finds the relations between grids, and `reader` gives the mesh of a whole file. For writing,
`writer` adds grids, `store` saves their numbers, and `schema` finds what the file has already. The
class that users hold is in `io/xdmf_file.py`.
"""
