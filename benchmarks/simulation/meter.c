/* A rank's clock on a cluster that has a core for each, kept through MPI's profiling interface.
 *
 * It runs with the rank's processor time outside MPI. A collective sets it to the latest clock of its ranks, and adds the
 * network's time. Our own messages carry their sender's clock, and arrive the network's time after it. A library's
 * message adds that time on both sides. Preloading it also meters what libraries send.
 */
#include <math.h>
#include <mpi.h>
#include <stdlib.h>
#include <time.h>

double meter_latency, meter_bandwidth = INFINITY; /* seconds, and bytes a second */
double meter_network, meter_bytes, meter_calls; /* of this rank, so far */
static double lead;                             /* of the clock over the processor time */
static int depth;                               /* of nested MPI calls; only the outermost is metered */

static double processor_time(void) {
  struct timespec now;
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

double meter_clock(void) { return processor_time() + lead; }

static double bytes(double count, MPI_Datatype type) {
  int size = 0;
  if (count > 0 && type != MPI_DATATYPE_NULL) PMPI_Type_size(type, &size);
  return count * size;
}

static int ranks(MPI_Comm comm) {
  int size;
  PMPI_Comm_size(comm, &size);
  return size;
}

static double sum(const int *counts, MPI_Comm comm) {
  double total = 0;
  for (int rank = 0; rank < ranks(comm); rank++) total += counts[rank];
  return total;
}

/* Returns the clock after a call. A collective takes so many rounds of a tree, each of log2(ranks) latencies. */
static double after(double clock, MPI_Comm comm, double rounds, double size) {
  double latest[2] = {clock, size};
  if (comm != MPI_COMM_NULL) {
    PMPI_Allreduce(MPI_IN_PLACE, latest, 2, MPI_DOUBLE, MPI_MAX, comm);
    rounds *= ceil(log2(ranks(comm)));
    if (ranks(comm) == 1) latest[1] = 0;
  }
  double network = rounds * meter_latency + latest[1] / meter_bandwidth;
  meter_network += network;
  meter_bytes += latest[1];
  if (rounds > 0) meter_calls++;
  return latest[0] + network;
}

#define METER(name, parameters, arguments, comm, rounds, size) \
  int MPI_##name parameters {                                  \
    if (depth) return PMPI_##name arguments;                   \
    depth++;                                                   \
    double clock = after(meter_clock(), comm, rounds, size);   \
    int code = PMPI_##name arguments;                          \
    lead = clock - processor_time();                           \
    depth--;                                                   \
    return code;                                               \
  }
#define MESSAGE(name, parameters, arguments, size) METER(name, parameters, arguments, MPI_COMM_NULL, 1, size)
#define WAIT(name, parameters, arguments) METER(name, parameters, arguments, MPI_COMM_NULL, 0, 0)

typedef const void *In;
typedef const int *Ints;
typedef MPI_Datatype Type;
typedef MPI_Comm Comm;

/* A long reduction or broadcast is a scatter and an allgather, and so moves its bytes twice. */
METER(Allreduce, (In a, void *b, int n, Type t, MPI_Op o, Comm c), (a, b, n, t, o, c), c, 2, 2 * bytes(n, t))
METER(Reduce, (In a, void *b, int n, Type t, MPI_Op o, int r, Comm c), (a, b, n, t, o, r, c), c, 2, 2 * bytes(n, t))
METER(Bcast, (void *a, int n, Type t, int r, Comm c), (a, n, t, r, c), c, 1, 2 * bytes(n, t))
METER(Reduce_scatter, (In a, void *b, Ints n, Type t, MPI_Op o, Comm c), (a, b, n, t, o, c), c, 1, bytes(sum(n, c), t))
METER(Barrier, (Comm c), (c), c, 1, 0)
METER(Ibarrier, (Comm c, MPI_Request *q), (c, q), MPI_COMM_NULL, 1, 0)
METER(Comm_split, (Comm c, int color, int key, Comm *d), (c, color, key, d), c, 3, 0)
METER(Comm_dup, (Comm c, Comm *d), (c, d), c, 2, 0)
METER(Comm_create, (Comm c, MPI_Group g, Comm *d), (c, g, d), c, 2, 0)
METER(Gather, (In a, int n, Type t, void *b, int m, Type u, int r, Comm c), (a, n, t, b, m, u, r, c), c, 1,
      ranks(c) * bytes(n, t))
METER(Gatherv, (In a, int n, Type t, void *b, Ints m, Ints at, Type u, int r, Comm c), (a, n, t, b, m, at, u, r, c), c, 1,
      ranks(c) * bytes(n, t))
METER(Allgather, (In a, int n, Type t, void *b, int m, Type u, Comm c), (a, n, t, b, m, u, c), c, 1, ranks(c) * bytes(m, u))
METER(Allgatherv, (In a, int n, Type t, void *b, Ints m, Ints at, Type u, Comm c), (a, n, t, b, m, at, u, c), c, 1,
      bytes(sum(m, c), u))
METER(Alltoall, (In a, int n, Type t, void *b, int m, Type u, Comm c), (a, n, t, b, m, u, c), c, 1, ranks(c) * bytes(m, u))
METER(Alltoallv, (In a, Ints n, Ints from, Type t, void *b, Ints m, Ints at, Type u, Comm c),
      (a, n, from, t, b, m, at, u, c), c, 2, fmax(bytes(sum(n, c), t), bytes(sum(m, c), u)))

MESSAGE(Send, (In a, int n, Type t, int to, int g, Comm c), (a, n, t, to, g, c), bytes(n, t))
MESSAGE(Rsend, (In a, int n, Type t, int to, int g, Comm c), (a, n, t, to, g, c), bytes(n, t))
MESSAGE(Isend, (In a, int n, Type t, int to, int g, Comm c, MPI_Request *q), (a, n, t, to, g, c, q), bytes(n, t))
MESSAGE(Recv, (void *a, int n, Type t, int from, int g, Comm c, MPI_Status *s), (a, n, t, from, g, c, s), bytes(n, t))

WAIT(Wait, (MPI_Request *q, MPI_Status *s), (q, s))
WAIT(Waitany, (int n, MPI_Request *q, int *i, MPI_Status *s), (n, q, i, s))
WAIT(Test, (MPI_Request *q, int *f, MPI_Status *s), (q, f, s))
WAIT(Testall, (int n, MPI_Request *q, int *f, MPI_Status *s), (n, q, f, s))
WAIT(Probe, (int from, int g, Comm c, MPI_Status *s), (from, g, c, s))
WAIT(Iprobe, (int from, int g, Comm c, int *f, MPI_Status *s), (from, g, c, f, s))
WAIT(Mprobe, (int from, int g, Comm c, MPI_Message *m, MPI_Status *s), (from, g, c, m, s))
WAIT(Mrecv, (void *a, int n, Type t, MPI_Message *m, MPI_Status *s), (a, n, t, m, s))

enum { CLOCK_TAG = 32767 };

/* Ours have the tag 0 on both sides. A library may pair one with a plain send, which brings no clock. */
int MPI_Sendrecv(In a, int n, Type t, int to, int g, void *b, int m, Type u, int from, int h, Comm c, MPI_Status *s) {
  double clock = meter_clock();
  double sender_clock = clock;
  if (!g && !h)
    PMPI_Sendrecv(&clock, 1, MPI_DOUBLE, to, CLOCK_TAG, &sender_clock, 1, MPI_DOUBLE, from, CLOCK_TAG, c, MPI_STATUS_IGNORE);
  int code = PMPI_Sendrecv(a, n, t, to, g, b, m, u, from, h, c, s);
  lead = after(fmax(clock, sender_clock), MPI_COMM_NULL, 1, fmax(bytes(n, t), bytes(m, u))) - processor_time();
  return code;
}

/* Persistent messages. Each has a twin that carries its time of arrival, and work may go on until that is waited for. */
typedef struct Standing {
  MPI_Request request, twin;
  double size, arrival; /* A receive has no size. */
  struct Standing *next;
} Standing;
static Standing *standing;

static Standing **link_to(MPI_Request request) {
  Standing **link = &standing;
  while (*link && (*link)->request != request) link = &(*link)->next;
  return link;
}

static Standing *noted(MPI_Request request, double size) {
  Standing *message = malloc(sizeof *message);
  *message = (Standing){.request = request, .size = size, .next = standing};
  standing = message;
  return message;
}

int MPI_Send_init(In a, int n, Type t, int to, int g, Comm c, MPI_Request *q) {
  int code = PMPI_Send_init(a, n, t, to, g, c, q);
  Standing *message = noted(*q, bytes(n, t));
  PMPI_Send_init(&message->arrival, 1, MPI_DOUBLE, to, CLOCK_TAG, c, &message->twin);
  return code;
}

int MPI_Recv_init(void *a, int n, Type t, int from, int g, Comm c, MPI_Request *q) {
  int code = PMPI_Recv_init(a, n, t, from, g, c, q);
  Standing *message = noted(*q, 0);
  PMPI_Recv_init(&message->arrival, 1, MPI_DOUBLE, from, CLOCK_TAG, c, &message->twin);
  return code;
}

int MPI_Request_free(MPI_Request *q) {
  Standing **link = link_to(*q);
  Standing *message = *link;
  if (message) {
    *link = message->next;
    PMPI_Request_free(&message->twin);
    free(message);
  }
  return PMPI_Request_free(q);
}

/* The time that reading the processor time takes, which counts where messages are microseconds apart. */
static double reading_time(void) {
  static double least = INFINITY;
  if (!isinf(least)) return least;
  for (int trial = 0; trial < 1000; trial++) {
    double first = processor_time();
    least = fmin(least, processor_time() - first);
  }
  return least;
}

/* The messages leave one after another. */
int MPI_Startall(int n, MPI_Request *q) {
  double clock = meter_clock() - reading_time();
  double size = 0;
  for (int k = 0; k < n; k++) {
    Standing *message = *link_to(q[k]);
    if (!message) continue;
    size += message->size;
    message->arrival = clock + meter_latency + size / meter_bandwidth;
    PMPI_Start(&message->twin);
  }
  int code = PMPI_Startall(n, q);
  meter_bytes += size;
  meter_calls++;
  lead = clock - processor_time();
  return code;
}

int MPI_Waitall(int n, MPI_Request *q, MPI_Status *s) {
  if (depth) return PMPI_Waitall(n, q, s);
  double began = meter_clock() - reading_time();
  double clock = began;
  int code = PMPI_Waitall(n, q, s);
  for (int k = 0; k < n; k++) {
    Standing *message = *link_to(q[k]);
    if (!message) continue;
    PMPI_Wait(&message->twin, MPI_STATUS_IGNORE);
    if (!message->size) clock = fmax(clock, message->arrival);
  }
  meter_network += clock - began;
  lead = clock - processor_time();
  return code;
}
