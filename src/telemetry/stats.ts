/** Running totals for one database. The hot path adds to plain numbers; whoever reports them does the sums. */
export class Stats {
  assignments = 0;
  transactions = 0;
  queries = 0;
  bytesReceived = 0;
  bytesSent = 0;
  transactionMs = 0;
  queryMs = 0;
  waitMs = 0;
  clientParses = 0;
  serverParses = 0;
  binds = 0;
  logins = 0;
}
