#include <cstddef>

#include "client/command/command.h"

int main(int argc, char** argv) {
  return pgkeel::command::Run({argv, static_cast<std::size_t>(argc)});
}
