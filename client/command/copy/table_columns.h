// Asks the catalogue which columns a copy can have.
#ifndef PGKEEL_CLIENT_COMMAND_COPY_TABLE_COLUMNS_H_
#define PGKEEL_CLIENT_COMMAND_COPY_TABLE_COLUMNS_H_

#include <cstdint>
#include <string>
#include <vector>

#include "pgkeel/client.h"

namespace pgkeel::command {

// Where a type has values whose spelling depends on a locale. A domain is its base type.
struct ColumnType {
  // A time may be an interval, a date may have a time, and a range may be a multirange.
  enum class Kind : std::uint8_t {
    kOther,  // also an array or a composite that has only such parts
    kNumber,
    kMoney,
    kDate,
    kTime,
    kArray,
    kRange,
    kComposite,
  };

  Kind kind = Kind::kOther;
  char decimal_mark = '.';        // that PostgreSQL reads, which for money lc_monetary decides
  std::vector<ColumnType> parts;  // the elements' type, or the fields'
};

struct CopyColumn {
  std::string name;
  ColumnType type;
};

// In the table's order, without the generated ones. `table` is the parts of its name.
Expected<std::vector<CopyColumn>> TableColumns(const Client& client,
                                               const std::vector<std::string>& table,
                                               const CallOptions& options);

std::vector<std::string> NamesOf(const std::vector<CopyColumn>& columns);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_COPY_TABLE_COLUMNS_H_
