"""Tells both suites what PostgreSQL can do. Every driver is run with this one class."""

from alembic.testing.requirements import SuiteRequirements as AlembicRequirements
from sqlalchemy import __version__
from sqlalchemy.testing import exclusions
from sqlalchemy.testing.requirements import SuiteRequirements

# The suites skip what needs these unless told otherwise. Those that stay off are:
#
# - what PostgreSQL lacks: computed_columns_virtual (before 18), dbapi_lastrowid, fetch_percent,
#   nvarchar_types and repeated_remote_col_foreign_keys;
# - what says that reflection behaves like another database's: foreign_keys_reflect_as_index,
#   materialized_views_reflect_pk, reflect_indexes_with_ascdesc_as_expression and
#   unique_index_reflect_as_unique_constraints.
SUPPORTED = """
    array_type autocommit autocommit_isolation autoincrement_on_composite_pk
    check_constraint_reflection column_collation_reflection comment_reflection
    comment_reflection_full_unicode computed_columns computed_columns_default_persisted
    computed_columns_reflect_persisted computed_columns_stored constraint_comment_reflection
    create_or_replace_view create_table_as create_temp_table_as cross_schema_fk_reflection ctes
    ctes_with_update_delete ctes_with_values date_historic datetime_historic datetime_interval
    datetime_literals datetime_timezone datetime_timezone_historic default_schema_name_switch
    delete_from expression_server_defaults fetch_expression fetch_first fetch_no_order_by
    fetch_offset_with_options fetch_ties fk_constraint_option_reflection_ondelete_noaction
    fk_constraint_option_reflection_ondelete_restrict
    fk_constraint_option_reflection_onupdate_restrict fk_deferrable fk_deferrable_is_reflected
    fk_initially fk_ondelete_is_reflected fk_onupdate_is_reflected
    float_or_double_precision_behaves_generically foreign_key_constraint_name_reflection
    foreign_key_constraint_option_reflection_ondelete
    foreign_key_constraint_option_reflection_onupdate has_temp_table identity_columns
    identity_columns_alter identity_columns_standard index_ddl_if_exists
    index_reflects_included_columns indexes_check_column_order indexes_with_expressions
    infinity_floats inline_check_constraint_reflection isolation_level
    json_type legacy_unconditional_json_extract materialized_views percent_schema_names
    precision_numerics_many_significant_digits precision_numerics_retains_significant_digits
    reflect_indexes_with_expressions reflect_tables_no_columns reflects_pk_names regexp_match
    regexp_replace repeated_column_foreign_keys savepoints schema_create_delete server_defaults
    skip_autocommit_rollback supports_bitwise_and supports_bitwise_not supports_bitwise_or
    supports_bitwise_shift supports_bitwise_xor supports_distinct_on table_ddl_if_exists
    table_value_constructor temp_table_comment_reflection temp_table_names temporary_views
    time_timezone timestamp_microseconds tuple_in unicode_ddl unique_constraints_reflect_as_index
    update_from uuid_data_type views window_functions window_range window_range_non_numeric
    window_range_numeric
""".split()  # noqa: SIM905


class Requirements(AlembicRequirements, SuiteRequirements):
    @property
    def reflect_table_options(self) -> exclusions.compound:
        """SQLAlchemy reflects PostgreSQL's from 2.1. Before that, the tests expect its refusal."""
        return exclusions.closed() if __version__.startswith("2.0.") else exclusions.open()

    @property
    def json_deserializer_binary(self) -> exclusions.compound:
        """asyncpg's dialect gives a deserializer text."""
        return exclusions.skip_if("postgresql+asyncpg")

    def get_order_by_collation(self, config: object) -> str:
        return "POSIX"


for name in SUPPORTED:
    setattr(Requirements, name, property(lambda _: exclusions.open()))
