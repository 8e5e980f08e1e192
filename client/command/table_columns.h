// Asks the catalogue which columns a copy can have.
#ifndef PGKEEL_CLIENT_COMMAND_TABLE_COLUMNS_H_
#define PGKEEL_CLIENT_COMMAND_TABLE_COLUMNS_H_

#include <cstdint>
#include <string>
#include <vector>

#include "pgkeel/client.h"

namespace pgkeel::command {

struct CopyColumn {
  // Those whose spelling depends on a spreadsheet's locale, and the rest.
  enum class Kind : std::uint8_t { kOther, kNumber, kDate };

  std::string name;
  Kind kind = Kind::kOther;
};

// In the table's order, without the generated ones. `table` is the parts of its name.
Expected<std::vector<CopyColumn>> TableColumns(const Client& client,
                                               const std::vector<std::string>& table,
                                               const CallOptions& options);

std::vector<std::string> NamesOf(const std::vector<CopyColumn>& columns);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_TABLE_COLUMNS_H_
