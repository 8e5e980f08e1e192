"""The OIDs of built-in types, which are the same in every database."""

# The type's, and its array's.
_BUILT_IN = {
    "bit": (1560, 1561),
    "bool": (16, 1000),
    "bpchar": (1042, 1014),
    "bytea": (17, 1001),
    "char": (18, 1002),
    "cidr": (650, 651),
    "date": (1082, 1182),
    "datemultirange": (4535, 6155),
    "daterange": (3912, 3913),
    "float4": (700, 1021),
    "float8": (701, 1022),
    "inet": (869, 1041),
    "int2": (21, 1005),
    "int4": (23, 1007),
    "int4multirange": (4451, 6150),
    "int4range": (3904, 3905),
    "int8": (20, 1016),
    "int8multirange": (4536, 6157),
    "int8range": (3926, 3927),
    "interval": (1186, 1187),
    "json": (114, 199),
    "jsonb": (3802, 3807),
    "macaddr": (829, 1040),
    "money": (790, 791),
    "name": (19, 1003),
    "numeric": (1700, 1231),
    "nummultirange": (4532, 6151),
    "numrange": (3906, 3907),
    "oid": (26, 1028),
    "record": (2249, 2287),
    "text": (25, 1009),
    "tid": (27, 1010),
    "time": (1083, 1183),
    "timestamp": (1114, 1115),
    "timestamptz": (1184, 1185),
    "timetz": (1266, 1270),
    "tsmultirange": (4533, 6152),
    "tsrange": (3908, 3909),
    "tstzmultirange": (4534, 6153),
    "tstzrange": (3910, 3911),
    "uuid": (2950, 2951),
    "varbit": (1562, 1563),
    "varchar": (1043, 1015),
    "xml": (142, 143),
}

UNKNOWN = 0
"""As a parameter's type: PostgreSQL infers it from the SQL."""

OID = {name: oid for name, (oid, _) in _BUILT_IN.items()}
NAME = {oid: name for name, oid in OID.items()}
ARRAY_OF = dict(_BUILT_IN.values())
ELEMENT_OF = {array: element for element, array in ARRAY_OF.items()}

# Names that SQL has for them, beside those in pg_type.
ALIASES = {
    "bigint": "int8",
    "boolean": "bool",
    "decimal": "numeric",
    "double precision": "float8",
    "int": "int4",
    "integer": "int4",
    "real": "float4",
    "smallint": "int2",
}
