// Rows that the command makes itself, to be printed by the same rules as a result.
#ifndef PGKEEL_CLIENT_COMMAND_FORMAT_LISTING_H_
#define PGKEEL_CLIENT_COMMAND_FORMAT_LISTING_H_

#include <algorithm>
#include <cstdint>
#include <functional>
#include <string>
#include <vector>

#include "client/command/format/result_writer.h"
#include "pgkeel/statement.h"
#include "pgkeel/type_oid.h"

namespace pgkeel::command {

template <typename Item>
struct ListingColumn {
  std::string name;
  std::function<v1::Value(const Item&)> cell;
  TypeOid type = TypeOid::kText;  // kNumeric for numbers that are given as text
};

template <typename Item>
v1::Result MakeListing(const std::vector<ListingColumn<Item>>& columns,
                       const std::vector<Item>& items) {
  v1::Result result;
  for (const ListingColumn<Item>& column : columns) {
    v1::Column& added = *result.add_columns();
    added.set_name(column.name);
    added.set_type_oid(static_cast<std::uint32_t>(column.type));
  }
  for (const Item& item : items) {
    v1::Row& row = *result.add_rows();
    for (const ListingColumn<Item>& column : columns) *row.add_values() = column.cell(item);
  }
  return result;
}

// Takes out the columns in which every item has empty text, if there are items.
template <typename Item>
void DropBlankColumns(std::vector<ListingColumn<Item>>& columns, const std::vector<Item>& items) {
  std::erase_if(columns, [&](const ListingColumn<Item>& column) {
    return !items.empty() && std::ranges::all_of(items, [&](const Item& item) {
      const v1::Value cell = column.cell(item);
      return cell.has_text_value() && cell.text_value().empty();
    });
  });
}

// Without a footer, and nothing if there are no rows.
std::string ListingTable(const v1::Result& listing);

// An array of objects on one line, without its end.
std::string ListingJson(const v1::Result& listing);

double Seconds(const google::protobuf::Duration& duration);

// A cell for a kNumeric column.
v1::Value Decimal(double number, int places);

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_FORMAT_LISTING_H_
