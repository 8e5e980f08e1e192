#include "client/command/format/listing.h"

#include <fmt/core.h>

namespace pgkeel::command {

std::string ListingTable(const v1::Result& listing) {
  const std::vector<v1::Column> columns(listing.columns().begin(), listing.columns().end());
  std::string text;
  const auto writer = MakeTableWriter(columns, text);
  for (const v1::Row& row : listing.rows()) writer->Add(row);
  writer->Flush();
  return text;
}

std::string ListingJson(const v1::Result& listing) {
  const std::vector<v1::Column> columns(listing.columns().begin(), listing.columns().end());
  std::string json;
  const auto writer = MakeJsonWriter(columns, {}, json);
  for (const v1::Row& row : listing.rows()) writer->Add(row);
  writer->Finish(listing);
  std::erase(json, '\n');  // those in strings have been escaped
  return json;
}

double Seconds(const google::protobuf::Duration& duration) {
  return static_cast<double>(duration.seconds()) + (duration.nanos() / 1e9);
}

v1::Value Decimal(double number, int places) {
  return ToValue(fmt::format("{:.{}f}", number, places));
}

}  // namespace pgkeel::command
