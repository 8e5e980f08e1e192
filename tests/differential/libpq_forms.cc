#include "tests/differential/libpq_forms.h"

#include <cstdlib>

#include "tests/support/values.h"

namespace pgkeel::test {

BoundParams::BoundParams(const Step& step) {
  texts_.reserve(step.params.size());  // so that pointers into it stay valid
  for (const Param& param : step.params) {
    texts_.push_back(param.spelling.value_or(Spell(param.value)));
    values_.push_back(param.value.has_null_value() ? nullptr : texts_.back().c_str());
    types_.push_back(static_cast<Oid>(param.type));
  }
}

v1::Diagnostic DiagnosticOf(const PGresult* result) {
  const auto field = [result](int code) {
    const char* value = PQresultErrorField(result, code);
    return std::string(value == nullptr ? "" : value);
  };
  v1::Diagnostic diagnostic;
  diagnostic.set_severity(field(PG_DIAG_SEVERITY_NONLOCALIZED));
  diagnostic.set_sqlstate(field(PG_DIAG_SQLSTATE));
  diagnostic.set_message(field(PG_DIAG_MESSAGE_PRIMARY));
  diagnostic.set_detail(field(PG_DIAG_MESSAGE_DETAIL));
  diagnostic.set_hint(field(PG_DIAG_MESSAGE_HINT));
  diagnostic.set_position(std::stoi("0" + field(PG_DIAG_STATEMENT_POSITION)));
  diagnostic.set_schema(field(PG_DIAG_SCHEMA_NAME));
  diagnostic.set_table(field(PG_DIAG_TABLE_NAME));
  diagnostic.set_column(field(PG_DIAG_COLUMN_NAME));
  diagnostic.set_constraint(field(PG_DIAG_CONSTRAINT_NAME));
  diagnostic.set_context(field(PG_DIAG_CONTEXT));
  diagnostic.set_internal_query(field(PG_DIAG_INTERNAL_QUERY));
  diagnostic.set_datatype(field(PG_DIAG_DATATYPE_NAME));
  return diagnostic;
}

v1::Result ResultOf(PGresult* raw, Catalogue& catalogue) {
  v1::Result result;
  for (int i = 0; i < PQnfields(raw); ++i) {
    v1::Column& column = *result.add_columns();
    column.set_name(PQfname(raw, i));
    column.set_type_oid(PQftype(raw, i));
    column.set_type_name(catalogue.Name(PQftype(raw, i)));
    column.set_type_modifier(PQfmod(raw, i));
  }
  for (int r = 0; r < PQntuples(raw); ++r) {
    v1::Row& row = *result.add_rows();
    for (int i = 0; i < PQnfields(raw); ++i) {
      *row.add_values() = PQgetisnull(raw, r, i) != 0
                              ? Null()
                              : catalogue.Read(PQftype(raw, i), PQgetvalue(raw, r, i));
    }
  }
  result.set_command_tag(PQcmdStatus(raw));
  result.set_rows_affected(std::strtoull(PQcmdTuples(raw), nullptr, 10));
  return result;
}

void CollectNotices(const Sql& sql, Notices& notices) {
  PQsetNoticeReceiver(
      sql.handle(),
      [](void* list, const PGresult* notice) {
        *static_cast<Notices*>(list)->Add() = DiagnosticOf(notice);
      },
      &notices);
}

}  // namespace pgkeel::test
