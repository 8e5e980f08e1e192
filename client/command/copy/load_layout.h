// Works out from the start of a file how it is laid out, and which columns it fills.
#ifndef PGKEEL_CLIENT_COMMAND_COPY_LOAD_LAYOUT_H_
#define PGKEEL_CLIENT_COMMAND_COPY_LOAD_LAYOUT_H_

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "client/command/arguments/copy_arguments.h"
#include "client/command/copy/copy_rows.h"
#include "client/command/copy/table_columns.h"

namespace pgkeel::command {

// With no column it is left out, and must be empty unless --ignore names it.
struct LoadField {
  std::optional<CopyColumn> column;
  bool ignored = false;
};

struct LoadLayout {
  Dialect dialect;
  // What comes before the rows: the lines of --skip, and Excel's "sep=;".
  std::size_t preamble_bytes = 0;
  std::uint64_t preamble_lines = 0;
  bool header = false;
  std::vector<LoadField> fields;

  std::vector<CopyColumn> columns() const;
};

// `whole`: the head is all of the file. An error reads well after the file's name and a colon.
absl::StatusOr<LoadLayout> FindLayout(std::string_view head, bool whole, const CopyArguments& copy,
                                      const std::vector<CopyColumn>& table);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_COPY_LOAD_LAYOUT_H_
