#include "server/postgres/libpq/read_meter.h"

#include <sys/socket.h>

#include <algorithm>
#include <cerrno>

namespace pgkeel {
namespace {

thread_local ReadMeter* running_meter = nullptr;

}  // namespace

ReadMeter::ReadMeter(std::size_t allowance) : allowance_(allowance) { running_meter = this; }

ReadMeter::~ReadMeter() { running_meter = nullptr; }

void ReadMeter::Add(std::string_view received) {
  bytes_ += received.size();
  if (lookout_ != nullptr && !encrypted_) lookout_->Follow(received);
}

void ReadMeter::ShowTo(ErrorLookout& lookout, bool encrypted) {
  lookout_ = &lookout;
  encrypted_ = encrypted;
}

void ReadMeter::Decrypted(std::string_view bytes) {
  if (running_meter != nullptr && running_meter->lookout_ != nullptr)
    running_meter->lookout_->Follow(bytes);
}

// Under another name, so that it does not clash with the header's fortified inline.
ssize_t MeteredReceive(int socket, void* buffer, std::size_t size, int flags) asm("recv");

ssize_t MeteredReceive(int socket, void* buffer, std::size_t size, int flags) {
  ReadMeter* meter = running_meter;
  if (meter == nullptr) return recvfrom(socket, buffer, size, flags, nullptr, nullptr);
  if (meter->left() == 0) {
    errno = EAGAIN;
    return -1;
  }
  const ssize_t received =
      recvfrom(socket, buffer, std::min(size, meter->left()), flags, nullptr, nullptr);
  if (received > 0)
    meter->Add({static_cast<const char*>(buffer), static_cast<std::size_t>(received)});
  return received;
}

}  // namespace pgkeel
