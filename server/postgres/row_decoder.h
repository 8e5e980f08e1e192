// Turns one statement's replies into the API's columns and rows.
#ifndef PGKEEL_SERVER_POSTGRES_ROW_DECODER_H_
#define PGKEEL_SERVER_POSTGRES_ROW_DECODER_H_

#include <cstddef>
#include <optional>
#include <string_view>
#include <vector>

#include "pgkeel/v1/statement.pb.h"
#include "server/postgres/reply.h"
#include "server/values/types.h"

namespace pgkeel {

// Gives up on a hopeless row before it is copied. The exact size decides the rest.
class RowRoom {
 public:
  explicit RowRoom(std::size_t max_bytes);

  // Call both for each cell, in this order. No text is NULL.
  bool Admits(std::optional<std::string_view> text);
  bool Decode(std::optional<std::string_view> text, const Decoding& decoding, v1::Value& out);

 private:
  std::size_t text_left_;
  std::size_t elements_left_;
};

class RowDecoder {
 public:
  // Adds the reply's columns to `result`. One of a type that `types` lacks gets no type name, and
  // its values stay text until Redecode.
  RowDecoder(const Reply& reply, const TypeCatalog& types, bool packed, v1::Result& result);

  // Appends the row packed. False, with nothing changed, if it takes more than `max_bytes`.
  bool Pack(const Reply& reply, std::size_t max_bytes, std::string& packed) const;

  // The bytes that the row adds to a Result, or nothing once that is more than `max_bytes`.
  std::optional<std::size_t> Decode(const Reply& reply, std::size_t max_bytes, v1::Row& row) const;

  const std::vector<Decoding>& columns() const { return columns_; }

 private:
  std::vector<Decoding> columns_;
};

// Finishes the columns that were left without a type name. False if they outgrow `max_bytes`.
bool Redecode(const TypeCatalog& types, std::size_t max_bytes, v1::Result& result);

// The bytes that a message of `size` takes as a field of another.
std::size_t FieldSize(std::size_t size);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_ROW_DECODER_H_
