// Writes rows straight in protobuf's encoding, which takes a fraction of the time that building
// and then serializing messages does. The bytes are those of RowDecoder's rows.
#ifndef PGKEEL_SERVER_POSTGRES_ROW_ENCODER_H_
#define PGKEEL_SERVER_POSTGRES_ROW_ENCODER_H_

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string_view>
#include <utility>
#include <vector>

#include "server/postgres/row_decoder.h"

namespace pgkeel {

class RowEncoder {
 public:
  explicit RowEncoder(RowDecoder decoder) : decoder_(std::move(decoder)) {}

  const RowDecoder& decoder() const { return decoder_; }

  // A Result of that one row, valid until the next call; or nothing if it is over `max_bytes`.
  std::optional<std::string_view> Encode(const Reply& reply, std::size_t max_bytes);

 private:
  // Room for a value of at most `size` bytes, and its framing.
  std::uint8_t* Extend(std::size_t size);
  void EndAt(const std::uint8_t* end) { used_ = end - buffer_.data(); }
  bool AddPlain(std::string_view text, const Decoding& decoding);

  RowDecoder decoder_;
  std::vector<std::uint8_t> buffer_;
  std::size_t used_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_ROW_ENCODER_H_
