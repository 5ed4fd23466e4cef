SELECT agentmask.allow_table(name::regclass, '{*}')
FROM unnest('{region,nation,part,partsupp,orders,lineitem}'::text[]) name;
SELECT agentmask.allow_table('supplier', '{s_suppkey,s_nationkey,s_acctbal,s_comment}');
SELECT agentmask.allow_table('customer', '{c_custkey,c_nationkey,c_acctbal,c_mktsegment,c_comment}');
