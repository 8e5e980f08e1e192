#include "server/front/grpc/request_decoder.h"

#include <fmt/core.h>
#include <grpcpp/support/proto_buffer_reader.h>
#define ZLIB_CONST
#include <zlib.h>

#include <algorithm>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "google/protobuf/wire_format.h"
#include "server/context/call.h"

namespace pgkeel {
namespace {

using google::protobuf::Descriptor;
using google::protobuf::FieldDescriptor;
using google::protobuf::internal::WireFormat;
using google::protobuf::internal::WireFormatLite;
using google::protobuf::io::CodedInputStream;

// The message, an array's text or the spool's record, and libpq's buffer, which grows by doubling.
constexpr std::size_t kCopiesOfARequest = 4;
// What parsing adds to the bytes, with the allocator's overhead and the slack in a repeated field.
constexpr std::size_t kBytesPerMessage = 40;
constexpr std::size_t kBytesPerMember = 24;
constexpr std::size_t kBytesPerString = 64;
constexpr std::size_t kBytesPerRepeatedNumber = 8;
constexpr std::size_t kBytesPerUnknownField = 96;
constexpr std::size_t kInflateStep = std::size_t{32} << 10;

Failure TooLong(const std::string& length, std::size_t max_bytes) {
  return InvalidRequest(fmt::format("The request is {}; the limit is {}.", length, max_bytes),
                        "Send less at a time, or raise PGKEEL_MAX_REQUEST_BYTES.");
}

std::optional<Failure> Grow(Reservation& memory, std::size_t bytes) {
  return Reserve(memory, std::max(bytes, memory.bytes()), v1::FAILURE_CODE_INVALID_REQUEST);
}

// Takes either of gRPC's formats.
Fallible<grpc::ByteBuffer> Inflate(grpc::ByteBuffer& bytes, std::size_t max_bytes,
                                   Reservation& memory) {
  constexpr int kGzipOrDeflate = MAX_WBITS + 32;
  z_stream zlib{};
  int state = inflateInit2(&zlib, kGzipOrDeflate);
  const std::unique_ptr<z_stream, decltype(&inflateEnd)> end(&zlib, inflateEnd);
  grpc::ProtoBufferReader reader(&bytes);
  std::vector<grpc::Slice> pieces;
  std::vector<Bytef> piece(kInflateStep);
  while (state == Z_OK) {
    const void* data = nullptr;
    int size = 0;
    if (zlib.avail_in == 0 && reader.Next(&data, &size)) {
      if (size == 0) continue;
      zlib.next_in = static_cast<const Bytef*>(data);
      zlib.avail_in = size;
    }
    zlib.next_out = piece.data();
    zlib.avail_out = kInflateStep;
    state = inflate(&zlib, Z_NO_FLUSH);
    if (zlib.total_out > max_bytes) return TooLong("too many bytes once decompressed", max_bytes);
    if (auto failure = Grow(memory, zlib.total_out * kCopiesOfARequest)) return *failure;
    if (zlib.avail_out < kInflateStep)
      pieces.emplace_back(piece.data(), kInflateStep - zlib.avail_out);
  }
  // gRPC does not pass grpc-encoding on, but each of the two formats shows in its first two bytes.
  if (state != Z_STREAM_END)
    return zlib.total_in <= 2 ? UnsupportedCompression() : DamagedCompression();
  return grpc::ByteBuffer(pieces.data(), pieces.size());
}

// Works out what a message will take once parsed, which can be fifty times its bytes.
class Weigher {
 public:
  // It stops counting past `enough`.
  Weigher(CodedInputStream& input, std::size_t enough) : input_(input), enough_(enough) {}

  // False if it is malformed, or too heavy to finish.
  // NOLINTNEXTLINE(misc-no-recursion): no deeper than the parser goes
  bool AddMessage(const Descriptor& type) {
    int members = type.field_count();
    for (int i = 0; i < type.oneof_decl_count(); ++i)
      members -= type.oneof_decl(i)->field_count() - 1;
    weight_ += kBytesPerMessage + kBytesPerMember * members;
    while (const std::uint32_t tag = input_.ReadTag()) {
      if (weight_ > enough_ || !AddField(type, tag)) return false;
    }
    return input_.ConsumedEntireMessage();
  }

  std::size_t weight() const { return weight_; }

 private:
  bool AddField(const Descriptor& type, std::uint32_t tag) {  // NOLINT(misc-no-recursion)
    const FieldDescriptor* field = type.FindFieldByNumber(WireFormatLite::GetTagFieldNumber(tag));
    const WireFormatLite::WireType wire_type = WireFormatLite::GetTagWireType(tag);
    const bool delimited = wire_type == WireFormatLite::WIRETYPE_LENGTH_DELIMITED;
    const bool packed = field != nullptr && delimited && field->is_packable();
    const bool known = packed || (field != nullptr &&
                                  wire_type == WireFormat::WireTypeForFieldType(field->type()));
    const int start = input_.CurrentPosition();
    if (known && field->message_type() != nullptr) {
      int length = 0;
      if (!input_.ReadVarintSizeAsInt(&length)) return false;
      const auto [limit, depth_left] = input_.IncrementRecursionDepthAndPushLimit(length);
      return depth_left >= 0 && AddMessage(*field->message_type()) &&
             input_.DecrementRecursionDepthAndPopLimit(limit);
    }
    if (!WireFormatLite::SkipField(&input_, tag)) return false;
    const std::size_t length = input_.CurrentPosition() - start;
    if (!known) {
      // Any byte of a group may be a field.
      const bool group = wire_type == WireFormatLite::WIRETYPE_START_GROUP;
      weight_ += kBytesPerUnknownField * (group ? length : 1);
    } else if (field->is_packable()) {
      weight_ += kBytesPerRepeatedNumber * length;
    } else if (delimited) {
      weight_ += kBytesPerString;
    }
    return true;
  }

  CodedInputStream& input_;
  std::size_t enough_;
  std::size_t weight_ = 0;
};

// Reserves what the message in `input` will take, and has `parse` make it.
template <typename Parse>
std::optional<Failure> WeighAndParse(CodedInputStream& input, std::size_t length,
                                     Reservation& memory, const google::protobuf::Message& message,
                                     Parse parse) {
  Weigher weigher(input, memory.most());
  const bool weighed = weigher.AddMessage(*message.GetDescriptor());
  if (auto failure = Grow(memory, length * kCopiesOfARequest + weigher.weight())) return failure;
  if (weighed && parse()) return std::nullopt;
  return InvalidRequest(fmt::format("The request is not a valid {}.", message.GetTypeName()),
                        "Check that all text is UTF-8, and that arrays are not nested too deeply.");
}

}  // namespace

Failure UnsupportedCompression() {
  return InvalidRequest("The request is compressed in a way that the service does not support.",
                        "Compress it with gzip or deflate, or not at all.");
}

Failure DamagedCompression() {
  return InvalidRequest("The request cannot be decompressed.",
                        "Check what compresses it, and any proxy on the way.");
}

std::optional<Failure> ReserveForRequest(std::size_t length, std::size_t max_bytes,
                                         Reservation& memory) {
  if (length > max_bytes) return TooLong(fmt::format("{} bytes", length), max_bytes);
  return Grow(memory, length * kCopiesOfARequest);
}

std::optional<Failure> DecodeRequest(grpc::ByteBuffer& bytes, bool compressed,
                                     std::size_t max_bytes, Reservation& memory,
                                     google::protobuf::Message& message) {
  if (compressed) {
    Fallible<grpc::ByteBuffer> inflated = Inflate(bytes, max_bytes, memory);
    if (!inflated.ok()) return std::move(inflated.failure());
    bytes.Swap(&*inflated);
  }
  grpc::ProtoBufferReader to_weigh(&bytes);
  CodedInputStream input(&to_weigh);
  return WeighAndParse(input, bytes.Length(), memory, message, [&] {
    grpc::ProtoBufferReader reader(&bytes);
    return message.ParseFromZeroCopyStream(&reader);
  });
}

bool OutlineRequest(grpc::ByteBuffer& bytes, google::protobuf::Message& message) {
  message.Clear();
  grpc::ProtoBufferReader reader(&bytes);
  CodedInputStream input(&reader);
  while (const std::uint32_t tag = input.ReadTag()) {
    if (!WireFormatLite::SkipField(&input, tag)) return false;
    const FieldDescriptor* field =
        message.GetDescriptor()->FindFieldByNumber(WireFormatLite::GetTagFieldNumber(tag));
    if (field == nullptr || field->is_repeated()) continue;
    if (field->cpp_type() == FieldDescriptor::CPPTYPE_MESSAGE)
      message.GetReflection()->MutableMessage(&message, field);
    if (field->cpp_type() == FieldDescriptor::CPPTYPE_STRING)
      message.GetReflection()->SetString(&message, field, "");
  }
  return input.ConsumedEntireMessage();
}

std::optional<Failure> DecodePart(const std::string& bytes, Reservation& memory,
                                  google::protobuf::Message& message) {
  CodedInputStream input(reinterpret_cast<const std::uint8_t*>(bytes.data()),
                         static_cast<int>(bytes.size()));
  return WeighAndParse(input, bytes.size(), memory, message,
                       [&] { return message.ParseFromString(bytes); });
}

}  // namespace pgkeel
