-- The last step of an install or update, so that the event triggers see none of it.

DO 'BEGIN PERFORM agentmask._create_event_triggers(); END';
