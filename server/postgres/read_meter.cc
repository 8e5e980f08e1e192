#include "server/postgres/read_meter.h"

#include <sys/socket.h>

#include <algorithm>
#include <cerrno>

namespace pgkeel {
namespace {

thread_local ReadMeter* running_meter = nullptr;

}  // namespace

ReadMeter::ReadMeter(std::size_t allowance) : allowance_(allowance) { running_meter = this; }

ReadMeter::~ReadMeter() { running_meter = nullptr; }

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
  if (received > 0) meter->Add(received);
  return received;
}

}  // namespace pgkeel
