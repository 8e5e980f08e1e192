// Writes and reads the messages of PostgreSQL's protocol. One is a type byte, a length that counts
// itself, and a body. Only a client's opening message has no type.
#ifndef PGKEEL_SERVER_POSTGRES_RELAY_MESSAGE_H_
#define PGKEEL_SERVER_POSTGRES_RELAY_MESSAGE_H_

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace pgkeel {

inline constexpr std::size_t kMessageHeadBytes = 5;
// So much of a message is gathered before it is looked at. The rest passes as it comes.
inline constexpr std::size_t kInspectedBytes = std::size_t{64} << 10;

// What follows the length of an opening message.
inline constexpr std::uint32_t kProtocol3 = 3 << 16;
inline constexpr std::uint32_t kCancelOpening = 1234 << 16 | 5678;
inline constexpr std::uint32_t kTlsOpening = 1234 << 16 | 5679;
inline constexpr std::uint32_t kGssOpening = 1234 << 16 | 5680;

// Of the first four bytes, which must be there.
inline std::uint32_t ReadInt32(std::string_view bytes) {
  const auto at = [&](int i) { return std::uint32_t{static_cast<unsigned char>(bytes[i])}; };
  return at(0) << 24 | at(1) << 16 | at(2) << 8 | at(3);
}

// With its head, which must be there. Under kMessageHeadBytes if that is malformed.
inline std::size_t MessageSize(std::string_view bytes) {
  return std::size_t{ReadInt32(bytes.substr(1))} + 1;
}

// Takes the first message from `input`. Empty if that has not come whole, or is malformed.
std::string_view TakeWholeMessage(std::string_view& input);

// Whether these bytes are exactly one opening message.
bool IsWholeOpening(std::string_view bytes);

class Outgoing {
 public:
  explicit Outgoing(char type) : bytes_(kMessageHeadBytes, type) {}

  Outgoing& Byte(char byte);
  Outgoing& Int16(std::size_t number);
  Outgoing& Int32(std::size_t number);
  Outgoing& Bytes(std::string_view bytes);
  Outgoing& Text(std::string_view text) { return Bytes(text).Byte('\0'); }
  Outgoing& Value(const std::optional<std::string>& value);
  std::string Finish();

 private:
  std::string bytes_;
};

// Past the end it gives zeros and empty texts, and is no longer ok.
class BodyReader {
 public:
  explicit BodyReader(std::string_view body) : rest_(body) {}

  char Byte();
  std::size_t Int16();
  std::uint32_t Int32();
  std::string_view Bytes(std::size_t count);
  std::string_view Text();
  std::string_view Value();  // empty for NULL

  std::string_view rest() const { return rest_; }
  bool ok() const { return ok_; }
  bool finished() const { return ok_ && rest_.empty(); }

 private:
  std::string_view rest_;
  bool ok_ = true;
};

// A field of an error's or a notice's body, such as 'C' for the SQLSTATE. Empty if it has none.
std::string_view ErrorField(std::string_view body, char code);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_POSTGRES_RELAY_MESSAGE_H_
