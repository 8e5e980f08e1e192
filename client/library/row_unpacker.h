// Turns packed rows into the values that the service would have sent.
#ifndef PGKEEL_CLIENT_LIBRARY_ROW_UNPACKER_H_
#define PGKEEL_CLIENT_LIBRARY_ROW_UNPACKER_H_

#include <optional>
#include <vector>

#include "pgkeel/packed_reader.h"
#include "pgkeel/v1/call.pb.h"
#include "text/value_decoding.h"

namespace pgkeel::inline client_library {

// For a stream or a session whose chunks go through a RowUnpacker.
void AskForPackedRows(v1::CallOptions& wire);

// For the chunks of one result.
class RowUnpacker {
 public:
  // Starts on a chunk, which must stay until its rows are read. Takes what the columns say about
  // packing out of them.
  void Start(v1::Result& chunk);

  // The chunk's next packed row, valid until the next call. Null when there are no more.
  const v1::Row* Next();

  // Skips any rows that are left. False if the chunk was malformed.
  bool Finish();

  // All of that at once: leaves the chunk as if it had never been packed.
  bool Unpack(v1::Result& chunk);

 private:
  void DecodeRow(const PackedReader& reader, v1::Row& row) const;

  std::vector<Decoding> decodings_;
  std::optional<PackedReader> reader_;  // while a chunk has packed rows
  v1::Row row_;
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_ROW_UNPACKER_H_
