#include "server/config/load.h"
