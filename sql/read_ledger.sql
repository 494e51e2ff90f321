SELECT json FROM ledger;
