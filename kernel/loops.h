/* The loops, written once on vectors of LANES numbers and compiled for each instruction set.
 * The includer defines LANES, TARGET and NAMED. */

#include "vectors.h"
#include "panel_loops.h"
#include "dense_loops.h"
#include "loss_loops.h"

static const Loops NAMED(loops) = {NAMED(expand), NAMED(sums),  NAMED(pull),
                                   NAMED(gram),   NAMED(apply), NAMED(invert),
                                   NAMED(logit),  NAMED(heat),  NAMED(there_and_back)};

#undef LANES
#undef TARGET
#undef NAMED
