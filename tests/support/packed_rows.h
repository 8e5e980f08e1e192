// Rows as text: from Result.packed, read as docs/values.md says, and from a direct connection.
#ifndef PGKEEL_TESTS_SUPPORT_PACKED_ROWS_H_
#define PGKEEL_TESTS_SUPPORT_PACKED_ROWS_H_

#include <optional>
#include <string>
#include <vector>

#include "pgkeel/v1/statement.pb.h"
#include "tests/support/sql.h"

namespace pgkeel::test {

using TextRows = std::vector<std::vector<std::optional<std::string>>>;

// Throws unless the bytes are exactly packed_count rows of so many columns.
TextRows Unpack(const v1::Result& result, int columns);
inline TextRows Unpack(const v1::Result& result) { return Unpack(result, result.columns_size()); }

// Throws if the statement fails.
TextRows DirectRows(const Sql& session, const std::string& sql);

// The request, asking for packed rows.
template <typename AnyRequest>
AnyRequest Packed(AnyRequest request) {
  request.mutable_options()->set_packed_rows(true);
  return request;
}

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_PACKED_ROWS_H_
