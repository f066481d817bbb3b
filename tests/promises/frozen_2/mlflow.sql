BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('f4a9b2c7d1e6');
CREATE TABLE "assessments" (
	assessment_id VARCHAR(50) NOT NULL, 
	trace_id VARCHAR(50) NOT NULL, 
	name VARCHAR(250) NOT NULL, 
	assessment_type VARCHAR(20) NOT NULL, 
	value TEXT NOT NULL, 
	error TEXT, 
	created_timestamp BIGINT NOT NULL, 
	last_updated_timestamp BIGINT NOT NULL, 
	source_type VARCHAR(50) NOT NULL, 
	source_id VARCHAR(250), 
	run_id VARCHAR(32), 
	span_id VARCHAR(50), 
	rationale TEXT, 
	overrides VARCHAR(50), 
	valid BOOLEAN NOT NULL, 
	assessment_metadata TEXT, 
	experiment_id INTEGER, 
	trace_timestamp_ms BIGINT, 
	aggregate_value FLOAT, 
	is_numeric_value BOOLEAN DEFAULT 0 NOT NULL, 
	CONSTRAINT assessments_pk PRIMARY KEY (assessment_id), 
	CONSTRAINT fk_assessments_trace_id FOREIGN KEY(trace_id) REFERENCES trace_info (request_id) ON DELETE CASCADE
);
CREATE TABLE budget_policies (
	budget_policy_id VARCHAR(36) NOT NULL, 
	budget_unit VARCHAR(32) NOT NULL, 
	budget_amount FLOAT NOT NULL, 
	duration_unit VARCHAR(32) NOT NULL, 
	duration_value INTEGER NOT NULL, 
	target_scope VARCHAR(32) NOT NULL, 
	budget_action VARCHAR(32) NOT NULL, 
	created_by VARCHAR(255), 
	created_at BIGINT NOT NULL, 
	last_updated_by VARCHAR(255), 
	last_updated_at BIGINT NOT NULL, 
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, target_value VARCHAR(255), 
	CONSTRAINT budget_policies_pk PRIMARY KEY (budget_policy_id)
);
CREATE TABLE "datasets" (
	dataset_uuid VARCHAR(36) NOT NULL, 
	experiment_id INTEGER NOT NULL, 
	name VARCHAR(500) NOT NULL, 
	digest VARCHAR(36) NOT NULL, 
	dataset_source_type VARCHAR(36) NOT NULL, 
	dataset_source TEXT NOT NULL, 
	dataset_schema TEXT, 
	dataset_profile TEXT, 
	CONSTRAINT dataset_pk PRIMARY KEY (experiment_id, name, digest), 
	CONSTRAINT fk_datasets_experiment_id_experiments FOREIGN KEY(experiment_id) REFERENCES experiments (experiment_id) ON DELETE CASCADE
);
INSERT INTO "datasets" VALUES('97bf6b2e01ea45659ab81034f7edb383',1,'synthetic: SYN1','c11728da','local','{"uri": "synthetic"}',NULL,NULL);
CREATE TABLE endpoint_bindings (
	endpoint_id VARCHAR(36) NOT NULL, 
	resource_type VARCHAR(50) NOT NULL, 
	resource_id VARCHAR(255) NOT NULL, 
	created_at BIGINT NOT NULL, 
	created_by VARCHAR(255), 
	last_updated_at BIGINT NOT NULL, 
	last_updated_by VARCHAR(255), display_name VARCHAR(255), 
	CONSTRAINT endpoint_bindings_pk PRIMARY KEY (endpoint_id, resource_type, resource_id), 
	CONSTRAINT fk_endpoint_bindings_endpoint_id FOREIGN KEY(endpoint_id) REFERENCES endpoints (endpoint_id) ON DELETE CASCADE
);
CREATE TABLE endpoint_model_mappings (
	mapping_id VARCHAR(36) NOT NULL, 
	endpoint_id VARCHAR(36) NOT NULL, 
	model_definition_id VARCHAR(36) NOT NULL, 
	weight FLOAT NOT NULL, 
	created_by VARCHAR(255), 
	created_at BIGINT NOT NULL, linkage_type VARCHAR(64) DEFAULT 'PRIMARY' NOT NULL, fallback_order INTEGER, 
	CONSTRAINT endpoint_model_mappings_pk PRIMARY KEY (mapping_id), 
	CONSTRAINT fk_endpoint_model_mappings_endpoint_id FOREIGN KEY(endpoint_id) REFERENCES endpoints (endpoint_id) ON DELETE CASCADE, 
	CONSTRAINT fk_endpoint_model_mappings_model_definition_id FOREIGN KEY(model_definition_id) REFERENCES model_definitions (model_definition_id)
);
CREATE TABLE endpoint_tags (
	"key" VARCHAR(250) NOT NULL, 
	value VARCHAR(5000), 
	endpoint_id VARCHAR(36) NOT NULL, 
	CONSTRAINT endpoint_tag_pk PRIMARY KEY ("key", endpoint_id), 
	CONSTRAINT fk_endpoint_tags_endpoint_id FOREIGN KEY(endpoint_id) REFERENCES endpoints (endpoint_id) ON DELETE CASCADE
);
CREATE TABLE "endpoints" (
	endpoint_id VARCHAR(36) NOT NULL, 
	name VARCHAR(255), 
	created_by VARCHAR(255), 
	created_at BIGINT NOT NULL, 
	last_updated_by VARCHAR(255), 
	last_updated_at BIGINT NOT NULL, 
	routing_strategy VARCHAR(64), 
	fallback_config_json TEXT, 
	experiment_id INTEGER, 
	usage_tracking BOOLEAN DEFAULT '0' NOT NULL, 
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	CONSTRAINT endpoints_pk PRIMARY KEY (endpoint_id), 
	CONSTRAINT fk_endpoints_experiment_id FOREIGN KEY(experiment_id) REFERENCES experiments (experiment_id) ON DELETE SET NULL, 
	CONSTRAINT uq_endpoints_workspace_name UNIQUE (workspace, name)
);
CREATE TABLE entity_associations (
	association_id VARCHAR(36) NOT NULL, 
	source_type VARCHAR(36) NOT NULL, 
	source_id VARCHAR(36) NOT NULL, 
	destination_type VARCHAR(36) NOT NULL, 
	destination_id VARCHAR(36) NOT NULL, 
	created_time BIGINT, 
	CONSTRAINT entity_associations_pk PRIMARY KEY (source_type, source_id, destination_type, destination_id)
);
CREATE TABLE "evaluation_dataset_records" (
	dataset_record_id VARCHAR(36) NOT NULL, 
	dataset_id VARCHAR(36) NOT NULL, 
	inputs JSON NOT NULL, 
	expectations JSON, 
	tags JSON, 
	source JSON, 
	source_id VARCHAR(36), 
	source_type VARCHAR(255), 
	created_time BIGINT, 
	last_update_time BIGINT, 
	created_by VARCHAR(255), 
	last_updated_by VARCHAR(255), 
	input_hash VARCHAR(64) NOT NULL, outputs JSON, 
	CONSTRAINT evaluation_dataset_records_pk PRIMARY KEY (dataset_record_id), 
	CONSTRAINT fk_evaluation_dataset_records_dataset_id FOREIGN KEY(dataset_id) REFERENCES evaluation_datasets (dataset_id) ON DELETE CASCADE, 
	CONSTRAINT unique_dataset_input UNIQUE (dataset_id, input_hash)
);
CREATE TABLE evaluation_dataset_tags (
	dataset_id VARCHAR(36) NOT NULL, 
	"key" VARCHAR(255) NOT NULL, 
	value VARCHAR(5000), 
	CONSTRAINT evaluation_dataset_tags_pk PRIMARY KEY (dataset_id, "key"), 
	CONSTRAINT fk_evaluation_dataset_tags_dataset_id FOREIGN KEY(dataset_id) REFERENCES evaluation_datasets (dataset_id) ON DELETE CASCADE
);
CREATE TABLE "evaluation_datasets" (
	dataset_id VARCHAR(36) NOT NULL, 
	name VARCHAR(255) NOT NULL, 
	schema TEXT, 
	profile TEXT, 
	digest VARCHAR(64), 
	created_time BIGINT, 
	last_update_time BIGINT, 
	created_by VARCHAR(255), 
	last_updated_by VARCHAR(255), 
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	CONSTRAINT evaluation_datasets_pk PRIMARY KEY (dataset_id)
);
CREATE TABLE "experiment_tags" (
	"key" VARCHAR(250) NOT NULL, 
	value TEXT, 
	experiment_id INTEGER NOT NULL, 
	CONSTRAINT experiment_tag_pk PRIMARY KEY ("key", experiment_id), 
	FOREIGN KEY(experiment_id) REFERENCES experiments (experiment_id)
);
CREATE TABLE "experiments" (
	experiment_id INTEGER NOT NULL, 
	name VARCHAR(256) NOT NULL, 
	artifact_location VARCHAR(256), 
	lifecycle_stage VARCHAR(32), 
	creation_time BIGINT, 
	last_update_time BIGINT, 
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	CONSTRAINT experiment_pk PRIMARY KEY (experiment_id), 
	CONSTRAINT experiments_lifecycle_stage CHECK (lifecycle_stage IN ('active', 'deleted')), 
	CONSTRAINT uq_experiments_workspace_name UNIQUE (workspace, name)
);
INSERT INTO "experiments" VALUES(0,'Default','file://@HOME@/mlruns/artifacts/0','active',1798152325548,1798152325548,'default');
INSERT INTO "experiments" VALUES(1,'nsde-risk','file://@HOME@/mlruns/artifacts','active',1798152325604,1798152325604,'default');
CREATE TABLE guardrail_configs (
	endpoint_id VARCHAR(36) NOT NULL, 
	guardrail_id VARCHAR(36) NOT NULL, 
	execution_order INTEGER, 
	created_by VARCHAR(255), 
	created_at BIGINT NOT NULL, 
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	CONSTRAINT guardrail_configs_pk PRIMARY KEY (endpoint_id, guardrail_id), 
	CONSTRAINT fk_guardrail_configs_endpoint_id FOREIGN KEY(endpoint_id) REFERENCES endpoints (endpoint_id) ON DELETE CASCADE, 
	CONSTRAINT fk_guardrail_configs_guardrail_id FOREIGN KEY(guardrail_id) REFERENCES guardrails (guardrail_id) ON DELETE CASCADE
);
CREATE TABLE guardrails (
	guardrail_id VARCHAR(36) NOT NULL, 
	name VARCHAR(255) NOT NULL, 
	scorer_id VARCHAR(36) NOT NULL, 
	scorer_version INTEGER NOT NULL, 
	stage VARCHAR(32) NOT NULL, 
	action VARCHAR(32) NOT NULL, 
	action_endpoint_id VARCHAR(36), 
	created_by VARCHAR(255), 
	created_at BIGINT NOT NULL, 
	last_updated_by VARCHAR(255), 
	last_updated_at BIGINT NOT NULL, 
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	CONSTRAINT guardrails_pk PRIMARY KEY (guardrail_id), 
	CONSTRAINT fk_guardrails_scorer_version FOREIGN KEY(scorer_id, scorer_version) REFERENCES scorer_versions (scorer_id, scorer_version), 
	CONSTRAINT fk_guardrails_action_endpoint_id FOREIGN KEY(action_endpoint_id) REFERENCES endpoints (endpoint_id) ON DELETE SET NULL
);
CREATE TABLE input_tags (
	input_uuid VARCHAR(36) NOT NULL, 
	name VARCHAR(255) NOT NULL, 
	value VARCHAR(500) NOT NULL, 
	CONSTRAINT input_tags_pk PRIMARY KEY (input_uuid, name)
);
CREATE TABLE inputs (
	input_uuid VARCHAR(36) NOT NULL, 
	source_type VARCHAR(36) NOT NULL, 
	source_id VARCHAR(36) NOT NULL, 
	destination_type VARCHAR(36) NOT NULL, 
	destination_id VARCHAR(36) NOT NULL, step BIGINT DEFAULT '0' NOT NULL, 
	CONSTRAINT inputs_pk PRIMARY KEY (source_type, source_id, destination_type, destination_id)
);
INSERT INTO "inputs" VALUES('7a58b0ad5aeb4611bda6daf7f178cb80','DATASET','97bf6b2e01ea45659ab81034f7edb383','RUN','c6c17f8cb73a45dfab48ad97917ecd8f',0);
CREATE TABLE issue_categories (
	issue_id VARCHAR(36) NOT NULL, 
	category_hash VARCHAR(64) NOT NULL, 
	category TEXT NOT NULL, 
	CONSTRAINT issue_categories_pk PRIMARY KEY (issue_id, category_hash), 
	CONSTRAINT fk_issue_categories_issue_id FOREIGN KEY(issue_id) REFERENCES issues (issue_id) ON DELETE CASCADE
);
CREATE TABLE issues (
	issue_id VARCHAR(36) NOT NULL, 
	experiment_id INTEGER NOT NULL, 
	name VARCHAR(250) NOT NULL, 
	description TEXT NOT NULL, 
	status VARCHAR(50) NOT NULL, 
	severity VARCHAR(50), 
	root_causes TEXT, 
	source_run_id VARCHAR(32), 
	categories TEXT, 
	created_timestamp BIGINT NOT NULL, 
	last_updated_timestamp BIGINT NOT NULL, 
	created_by VARCHAR(255), last_seen_timestamp BIGINT, last_updated_by VARCHAR(255), metadata TEXT, 
	CONSTRAINT issues_pk PRIMARY KEY (issue_id), 
	CONSTRAINT fk_issues_experiment_id FOREIGN KEY(experiment_id) REFERENCES experiments (experiment_id) ON DELETE CASCADE, 
	CONSTRAINT fk_issues_source_run_id FOREIGN KEY(source_run_id) REFERENCES runs (run_uuid) ON DELETE SET NULL
);
CREATE TABLE job_locks (
	lock_key VARCHAR(255) NOT NULL, 
	job_id VARCHAR(36) NOT NULL, 
	acquired_at BIGINT NOT NULL, 
	CONSTRAINT job_locks_pk PRIMARY KEY (lock_key), 
	CONSTRAINT fk_job_locks_job_id FOREIGN KEY(job_id) REFERENCES jobs (id) ON DELETE CASCADE
);
CREATE TABLE "jobs" (
	id VARCHAR(36) NOT NULL, 
	creation_time BIGINT NOT NULL, 
	job_name VARCHAR(500) NOT NULL, 
	params TEXT NOT NULL, 
	timeout FLOAT, 
	status INTEGER NOT NULL, 
	result TEXT, 
	retry_count INTEGER NOT NULL, 
	last_update_time BIGINT NOT NULL, 
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, status_details JSON, creator VARCHAR(255), executor_backend VARCHAR(255), lease_expires_at BIGINT, status_message TEXT, progress JSON, progress_updated_at BIGINT, token_hash VARCHAR(64), scoped_permissions JSON, next_attempt_at BIGINT, 
	CONSTRAINT jobs_pk PRIMARY KEY (id)
);
CREATE TABLE label_schemas (
	schema_id VARCHAR(36) NOT NULL, 
	experiment_id INTEGER NOT NULL, 
	name VARCHAR(250) NOT NULL, 
	type VARCHAR(16) NOT NULL, 
	instruction TEXT, 
	enable_comment BOOLEAN DEFAULT '0' NOT NULL, 
	input_type VARCHAR(32) NOT NULL, 
	input_config TEXT NOT NULL, 
	created_by VARCHAR(255), 
	created_time BIGINT NOT NULL, 
	last_update_time BIGINT NOT NULL, 
	is_default BOOLEAN DEFAULT 0 NOT NULL, 
	CONSTRAINT label_schemas_pk PRIMARY KEY (schema_id), 
	CONSTRAINT fk_label_schemas_experiment_id FOREIGN KEY(experiment_id) REFERENCES experiments (experiment_id) ON DELETE CASCADE, 
	CONSTRAINT uq_label_schemas_exp_name UNIQUE (experiment_id, name)
);
CREATE TABLE "latest_metrics" (
	"key" VARCHAR(250) NOT NULL, 
	value FLOAT NOT NULL, 
	timestamp BIGINT, 
	step BIGINT NOT NULL, 
	is_nan BOOLEAN NOT NULL, 
	run_uuid VARCHAR(32) NOT NULL, 
	CONSTRAINT latest_metric_pk PRIMARY KEY ("key", run_uuid), 
	FOREIGN KEY(run_uuid) REFERENCES runs (run_uuid), 
	CHECK (is_nan IN (0, 1))
);
INSERT INTO "latest_metrics" VALUES('1d_99_nsde_pinball_ratio',5.81980389977742929019e-01,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('1d_99_nsde_breach_rate',1.58730158730158166235e-03,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('1d_99_nsde_too_many_breaches',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('1d_99_fhs_iv_breach_rate',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('1d_99_fhs_iv_too_many_breaches',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('factors/mape',1.53629327267906044124e-02,1798152341356,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('factors/pda',2.41784855385627661661e-01,1798152341356,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('factors/psas',0.0,1798152341356,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('factors/full/mape',1.70121716678672298128e-03,1798152341356,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('factors/full/pda',4.61035958566142767267e-02,1798152341356,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('factors/full/psas',0.0,1798152341356,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/factors/train',-7.83701276779174804687e+00,1798152353542,4,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/factors/val',-6.77613925933837890625e+00,1798152353542,4,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/index_SYN1/train',-3.42476963996887207031e+00,1798152353542,4,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/index_SYN1/val',-1.98804926872253417968e+00,1798152353542,4,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/adaptive_1/train',1.3398081064224243164e+00,1798152353542,4,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/adaptive_1/val',1.44053387641906738281e+00,1798152353542,4,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/adaptive_2/train',1.36542999744415283203e+00,1798152353542,4,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/adaptive_2/val',1.37808358669281,1798152353542,4,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/adaptive_3/train',1.39039278030395507812e+00,1798152353542,4,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/adaptive_3/val',1.30733287334442138671e+00,1798152353542,4,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/adaptive_4/train',1.38337218761444091796e+00,1798152353542,4,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/adaptive_4/val',1.33990263938903808593e+00,1798152353542,4,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('factors/adaptive/mape',2.71909621945470210586e-15,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('factors/adaptive/psas',0.0,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('sparsity/factors',0.5,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/factors/best_val',-6.77613925933837890625e+00,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/factors/constant_val',-6.96822077313772947348e+00,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('sparsity/index_SYN1',0.5,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/index_SYN1/best_val',-1.98804926872253417968e+00,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/index_SYN1/constant_val',-2.19933692895018051416e+00,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('sparsity/adaptive_1',0.5,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/adaptive_1/best_val',1.44053387641906738281e+00,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/adaptive_1/constant_val',1.45755612850189208984e+00,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('sparsity/adaptive_2',0.5,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/adaptive_2/best_val',1.37808358669281,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/adaptive_2/constant_val',1.39591777324676513671e+00,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('sparsity/adaptive_3',0.5,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/adaptive_3/best_val',1.30733287334442138671e+00,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/adaptive_3/constant_val',1.31298875808715820312e+00,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('sparsity/adaptive_4',0.5,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/adaptive_4/best_val',1.33898174762725830078e+00,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('loss/adaptive_4/constant_val',1.33740305900573730468e+00,1798152353567,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/days',9.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/skipped',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/days',9.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/skipped',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/var99/coverage_median',1.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/var99/coverage_mean',9.98412698412698418337e-01,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/var99/kupiec_fail',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/var99/kupiec_fail_upper',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/var99/band_fail',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/var99/binomial_fail',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/var99/overlap_fail',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/var99/overlap_fail_upper',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/var99/independence_fail',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/var99/conditional_fail',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/var99/basel_green',9.85714285714285765038e-01,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/var99/basel_yellow',1.42857142857142852682e-02,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/var99/basel_red',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/var99/trough_to_peak',8.56717547692879888288e-01,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/var99/rise_5d',1.3629157038551367731e-01,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/var99/pinball',1.43855425449223417455e-01,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/var99/pinball_ratio',5.81980389977742929019e-01,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/var99/pinball_ratio_hedged',5.55449256668687829652e-01,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/coverage_median',1.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/coverage_mean',1.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/kupiec_fail',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/kupiec_fail_upper',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/band_fail',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/binomial_fail',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/overlap_fail',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/overlap_fail_upper',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/independence_fail',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/conditional_fail',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/basel_green',1.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/basel_yellow',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/basel_red',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/trough_to_peak',8.36999537091700718249e-01,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/rise_5d',0.0893453824263919,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/pinball',2.46411832544239733921e-01,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/pinball_ratio',1.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/pinball_ratio_hedged',1.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/es97.5/acerbi_szekely',1.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/es97.5/acerbi_szekely_fail',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/es97.5/fz_loss',1.08740532313048232637e+00,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/es97.5/fz_difference',-4.68704688522010082252e-01,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/es97.5/acerbi_szekely',1.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/es97.5/acerbi_szekely_fail',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/es97.5/fz_loss',1.55611001165249240862e+00,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/es97.5/fz_difference',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/flags/start_moved',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/flags/reflected',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/flags/repaired',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/nsde/h1/flags/bounded',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/flags/zero_volatility',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "latest_metrics" VALUES('backtest/SYN1/fhs_iv/h1/flags/bounded',0.0,1798152355880,0,0,'c6c17f8cb73a45dfab48ad97917ecd8f');
CREATE TABLE logged_model_metrics (
	model_id VARCHAR(36) NOT NULL, 
	metric_name VARCHAR(500) NOT NULL, 
	metric_timestamp_ms BIGINT NOT NULL, 
	metric_step BIGINT NOT NULL, 
	metric_value FLOAT, 
	experiment_id INTEGER NOT NULL, 
	run_id VARCHAR(32) NOT NULL, 
	dataset_uuid VARCHAR(36), 
	dataset_name VARCHAR(500), 
	dataset_digest VARCHAR(36), 
	CONSTRAINT logged_model_metrics_pk PRIMARY KEY (model_id, metric_name, metric_timestamp_ms, metric_step, run_id), 
	CONSTRAINT fk_logged_model_metrics_experiment_id FOREIGN KEY(experiment_id) REFERENCES experiments (experiment_id), 
	CONSTRAINT fk_logged_model_metrics_model_id FOREIGN KEY(model_id) REFERENCES logged_models (model_id) ON DELETE CASCADE, 
	CONSTRAINT fk_logged_model_metrics_run_id FOREIGN KEY(run_id) REFERENCES runs (run_uuid) ON DELETE CASCADE
);
CREATE TABLE logged_model_params (
	model_id VARCHAR(36) NOT NULL, 
	experiment_id INTEGER NOT NULL, 
	param_key VARCHAR(255) NOT NULL, 
	param_value TEXT NOT NULL, 
	CONSTRAINT logged_model_params_pk PRIMARY KEY (model_id, param_key), 
	CONSTRAINT fk_logged_model_params_experiment_id FOREIGN KEY(experiment_id) REFERENCES experiments (experiment_id), 
	CONSTRAINT fk_logged_model_params_model_id FOREIGN KEY(model_id) REFERENCES logged_models (model_id) ON DELETE CASCADE
);
CREATE TABLE logged_model_tags (
	model_id VARCHAR(36) NOT NULL, 
	experiment_id INTEGER NOT NULL, 
	tag_key VARCHAR(255) NOT NULL, 
	tag_value TEXT NOT NULL, 
	CONSTRAINT logged_model_tags_pk PRIMARY KEY (model_id, tag_key), 
	CONSTRAINT fk_logged_model_tags_experiment_id FOREIGN KEY(experiment_id) REFERENCES experiments (experiment_id), 
	CONSTRAINT fk_logged_model_tags_model_id FOREIGN KEY(model_id) REFERENCES logged_models (model_id) ON DELETE CASCADE
);
CREATE TABLE logged_models (
	model_id VARCHAR(36) NOT NULL, 
	experiment_id INTEGER NOT NULL, 
	name VARCHAR(500) NOT NULL, 
	artifact_location VARCHAR(1000) NOT NULL, 
	creation_timestamp_ms BIGINT NOT NULL, 
	last_updated_timestamp_ms BIGINT NOT NULL, 
	status INTEGER NOT NULL, 
	lifecycle_stage VARCHAR(32), 
	model_type VARCHAR(500), 
	source_run_id VARCHAR(32), 
	status_message VARCHAR(1000), 
	CONSTRAINT logged_models_pk PRIMARY KEY (model_id), 
	CONSTRAINT logged_models_lifecycle_stage_check CHECK (lifecycle_stage IN ('active', 'deleted')), 
	CONSTRAINT fk_logged_models_experiment_id FOREIGN KEY(experiment_id) REFERENCES experiments (experiment_id) ON DELETE CASCADE
);
CREATE TABLE mcp_access_endpoints (
	id VARCHAR(36) NOT NULL, 
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	server_name VARCHAR(256) NOT NULL, 
	server_version VARCHAR(128), 
	server_alias VARCHAR(256), 
	url VARCHAR(2048) NOT NULL, 
	transport_type VARCHAR(32) DEFAULT 'streamable-http' NOT NULL, 
	created_by VARCHAR(256), 
	last_updated_by VARCHAR(256), 
	created_at BIGINT NOT NULL, 
	last_updated_at BIGINT NOT NULL, 
	CONSTRAINT mcp_access_endpoints_pk PRIMARY KEY (id), 
	CONSTRAINT mcp_access_endpoints_server_fkey FOREIGN KEY(workspace, server_name) REFERENCES mcp_servers (workspace, name) ON DELETE CASCADE ON UPDATE CASCADE
);
CREATE TABLE mcp_server_aliases (
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	name VARCHAR(256) NOT NULL, 
	alias VARCHAR(256) NOT NULL, 
	version VARCHAR(128) NOT NULL, 
	CONSTRAINT mcp_server_aliases_pk PRIMARY KEY (workspace, name, alias), 
	CONSTRAINT mcp_server_aliases_server_fkey FOREIGN KEY(workspace, name) REFERENCES mcp_servers (workspace, name) ON DELETE CASCADE ON UPDATE CASCADE
);
CREATE TABLE mcp_server_tags (
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	name VARCHAR(256) NOT NULL, 
	"key" VARCHAR(250) NOT NULL, 
	value VARCHAR(5000), 
	CONSTRAINT mcp_server_tags_pk PRIMARY KEY (workspace, name, "key"), 
	CONSTRAINT mcp_server_tags_server_fkey FOREIGN KEY(workspace, name) REFERENCES mcp_servers (workspace, name) ON DELETE CASCADE ON UPDATE CASCADE
);
CREATE TABLE mcp_server_version_tags (
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	name VARCHAR(256) NOT NULL, 
	version VARCHAR(128) NOT NULL, 
	"key" VARCHAR(250) NOT NULL, 
	value VARCHAR(5000), 
	CONSTRAINT mcp_server_version_tags_pk PRIMARY KEY (workspace, name, version, "key"), 
	CONSTRAINT mcp_server_version_tags_version_fkey FOREIGN KEY(workspace, name, version) REFERENCES mcp_server_versions (workspace, name, version) ON DELETE CASCADE ON UPDATE CASCADE
);
CREATE TABLE mcp_server_versions (
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	name VARCHAR(256) NOT NULL, 
	version VARCHAR(128) NOT NULL, 
	version_major INTEGER NOT NULL, 
	version_minor INTEGER NOT NULL, 
	version_patch INTEGER NOT NULL, 
	version_prerelease_sort_key VARCHAR(512) NOT NULL, 
	server_json JSON NOT NULL, 
	status VARCHAR(20) DEFAULT 'draft' NOT NULL, 
	tools JSON, 
	source VARCHAR(512), 
	connect_options JSON, 
	created_by VARCHAR(256), 
	last_updated_by VARCHAR(256), 
	created_at BIGINT NOT NULL, 
	last_updated_at BIGINT NOT NULL, 
	CONSTRAINT mcp_server_versions_pk PRIMARY KEY (workspace, name, version), 
	CONSTRAINT mcp_server_versions_server_fkey FOREIGN KEY(workspace, name) REFERENCES mcp_servers (workspace, name) ON DELETE CASCADE ON UPDATE CASCADE
);
CREATE TABLE mcp_servers (
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	name VARCHAR(256) NOT NULL, 
	display_name VARCHAR(256), 
	description TEXT, 
	icons JSON, 
	created_by VARCHAR(256), 
	last_updated_by VARCHAR(256), 
	created_at BIGINT NOT NULL, 
	last_updated_at BIGINT NOT NULL, 
	CONSTRAINT mcp_servers_pk PRIMARY KEY (workspace, name)
);
CREATE TABLE "metrics" (
	"key" VARCHAR(250) NOT NULL, 
	value FLOAT NOT NULL, 
	timestamp BIGINT NOT NULL, 
	run_uuid VARCHAR(32) NOT NULL, 
	step BIGINT DEFAULT '0' NOT NULL, 
	is_nan BOOLEAN DEFAULT '0' NOT NULL, 
	CONSTRAINT metric_pk PRIMARY KEY ("key", timestamp, step, run_uuid, value, is_nan), 
	FOREIGN KEY(run_uuid) REFERENCES runs (run_uuid), 
	CHECK (is_nan IN (0, 1))
);
INSERT INTO "metrics" VALUES('1d_99_nsde_pinball_ratio',0.0,1798152339485,'c6c17f8cb73a45dfab48ad97917ecd8f',-1,1);
INSERT INTO "metrics" VALUES('1d_99_nsde_breach_rate',0.0,1798152339485,'c6c17f8cb73a45dfab48ad97917ecd8f',-1,1);
INSERT INTO "metrics" VALUES('1d_99_nsde_too_many_breaches',0.0,1798152339485,'c6c17f8cb73a45dfab48ad97917ecd8f',-1,1);
INSERT INTO "metrics" VALUES('1d_99_fhs_iv_breach_rate',0.0,1798152339485,'c6c17f8cb73a45dfab48ad97917ecd8f',-1,1);
INSERT INTO "metrics" VALUES('1d_99_fhs_iv_too_many_breaches',0.0,1798152339485,'c6c17f8cb73a45dfab48ad97917ecd8f',-1,1);
INSERT INTO "metrics" VALUES('factors/mape',1.53629327267906044124e-02,1798152341356,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('factors/pda',2.41784855385627661661e-01,1798152341356,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('factors/psas',0.0,1798152341356,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('factors/full/mape',1.70121716678672298128e-03,1798152341356,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('factors/full/pda',4.61035958566142767267e-02,1798152341356,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('factors/full/psas',0.0,1798152341356,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/factors/train',-7.82778120040893554687e+00,1798152352684,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/factors/val',-6.73392438888549804687e+00,1798152352684,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/factors/train',-7.83397769927978515625e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',1,0);
INSERT INTO "metrics" VALUES('loss/factors/val',-6.75861310958862304687e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',1,0);
INSERT INTO "metrics" VALUES('loss/factors/train',-7.8342800140380859375e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',2,0);
INSERT INTO "metrics" VALUES('loss/factors/val',-6.76465272903442382812e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',2,0);
INSERT INTO "metrics" VALUES('loss/factors/train',-7.83683681488037109375e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',3,0);
INSERT INTO "metrics" VALUES('loss/factors/val',-6.77039003372192382812e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',3,0);
INSERT INTO "metrics" VALUES('loss/factors/train',-7.83701276779174804687e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',4,0);
INSERT INTO "metrics" VALUES('loss/factors/val',-6.77613925933837890625e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',4,0);
INSERT INTO "metrics" VALUES('loss/index_SYN1/train',-3.42507338523864746093e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/index_SYN1/val',-2.00119423866271972656e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/index_SYN1/train',-3.42466473579406738281e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',1,0);
INSERT INTO "metrics" VALUES('loss/index_SYN1/val',-1.98602128028869628906e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',1,0);
INSERT INTO "metrics" VALUES('loss/index_SYN1/train',-3.42463207244873046875e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',2,0);
INSERT INTO "metrics" VALUES('loss/index_SYN1/val',-1.98373055458068847656e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',2,0);
INSERT INTO "metrics" VALUES('loss/index_SYN1/train',-3.42479157447814941406e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',3,0);
INSERT INTO "metrics" VALUES('loss/index_SYN1/val',-1.98586618900299072265e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',3,0);
INSERT INTO "metrics" VALUES('loss/index_SYN1/train',-3.42476963996887207031e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',4,0);
INSERT INTO "metrics" VALUES('loss/index_SYN1/val',-1.98804926872253417968e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',4,0);
INSERT INTO "metrics" VALUES('loss/adaptive_1/train',1.34796547889709472656e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/adaptive_1/val',1.45311021804809570312e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/adaptive_1/train',1.3453623056411743164e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',1,0);
INSERT INTO "metrics" VALUES('loss/adaptive_1/val',1.45034766197204589843e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',1,0);
INSERT INTO "metrics" VALUES('loss/adaptive_1/train',1.34314441680908203125e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',2,0);
INSERT INTO "metrics" VALUES('loss/adaptive_1/val',1.44661295413970947265e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',2,0);
INSERT INTO "metrics" VALUES('loss/adaptive_1/train',1.34134697914123535156e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',3,0);
INSERT INTO "metrics" VALUES('loss/adaptive_1/val',1.44347369670867919921e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',3,0);
INSERT INTO "metrics" VALUES('loss/adaptive_1/train',1.3398081064224243164e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',4,0);
INSERT INTO "metrics" VALUES('loss/adaptive_1/val',1.44053387641906738281e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',4,0);
INSERT INTO "metrics" VALUES('loss/adaptive_2/train',1.37503838539123535156e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/adaptive_2/val',1.38923394680023193359e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/adaptive_2/train',1.3713117837905883789e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',1,0);
INSERT INTO "metrics" VALUES('loss/adaptive_2/val',1.38668215274810791015e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',1,0);
INSERT INTO "metrics" VALUES('loss/adaptive_2/train',1.36923241615295410156e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',2,0);
INSERT INTO "metrics" VALUES('loss/adaptive_2/val',1.38377368450164794921e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',2,0);
INSERT INTO "metrics" VALUES('loss/adaptive_2/train',1.36716055870056152343e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',3,0);
INSERT INTO "metrics" VALUES('loss/adaptive_2/val',1.38079071044921875e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',3,0);
INSERT INTO "metrics" VALUES('loss/adaptive_2/train',1.36542999744415283203e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',4,0);
INSERT INTO "metrics" VALUES('loss/adaptive_2/val',1.37808358669281,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',4,0);
INSERT INTO "metrics" VALUES('loss/adaptive_3/train',1.40009438991546630859e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/adaptive_3/val',1.31173944473266601562e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/adaptive_3/train',1.39603221416473388671e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',1,0);
INSERT INTO "metrics" VALUES('loss/adaptive_3/val',1.31078636646270751953e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',1,0);
INSERT INTO "metrics" VALUES('loss/adaptive_3/train',1.39377903938293457031e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',2,0);
INSERT INTO "metrics" VALUES('loss/adaptive_3/val',1.30945086479187011718e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',2,0);
INSERT INTO "metrics" VALUES('loss/adaptive_3/train',1.39216339588165283203e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',3,0);
INSERT INTO "metrics" VALUES('loss/adaptive_3/val',1.30835735797882080078e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',3,0);
INSERT INTO "metrics" VALUES('loss/adaptive_3/train',1.39039278030395507812e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',4,0);
INSERT INTO "metrics" VALUES('loss/adaptive_3/val',1.30733287334442138671e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',4,0);
INSERT INTO "metrics" VALUES('loss/adaptive_4/train',1.39832162857055664062e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/adaptive_4/val',1.33845913410186767578e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/adaptive_4/train',1.39274442195892333984e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',1,0);
INSERT INTO "metrics" VALUES('loss/adaptive_4/val',1.33887505531311035156e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',1,0);
INSERT INTO "metrics" VALUES('loss/adaptive_4/train',1.38886785507202148437e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',2,0);
INSERT INTO "metrics" VALUES('loss/adaptive_4/val',1.33898174762725830078e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',2,0);
INSERT INTO "metrics" VALUES('loss/adaptive_4/train',1.38640701770782470703e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',3,0);
INSERT INTO "metrics" VALUES('loss/adaptive_4/val',1.33939313888549804687e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',3,0);
INSERT INTO "metrics" VALUES('loss/adaptive_4/train',1.38337218761444091796e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',4,0);
INSERT INTO "metrics" VALUES('loss/adaptive_4/val',1.33990263938903808593e+00,1798152353542,'c6c17f8cb73a45dfab48ad97917ecd8f',4,0);
INSERT INTO "metrics" VALUES('factors/adaptive/mape',2.71909621945470210586e-15,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('factors/adaptive/psas',0.0,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('sparsity/factors',0.5,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/factors/best_val',-6.77613925933837890625e+00,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/factors/constant_val',-6.96822077313772947348e+00,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('sparsity/index_SYN1',0.5,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/index_SYN1/best_val',-1.98804926872253417968e+00,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/index_SYN1/constant_val',-2.19933692895018051416e+00,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('sparsity/adaptive_1',0.5,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/adaptive_1/best_val',1.44053387641906738281e+00,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/adaptive_1/constant_val',1.45755612850189208984e+00,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('sparsity/adaptive_2',0.5,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/adaptive_2/best_val',1.37808358669281,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/adaptive_2/constant_val',1.39591777324676513671e+00,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('sparsity/adaptive_3',0.5,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/adaptive_3/best_val',1.30733287334442138671e+00,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/adaptive_3/constant_val',1.31298875808715820312e+00,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('sparsity/adaptive_4',0.5,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/adaptive_4/best_val',1.33898174762725830078e+00,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('loss/adaptive_4/constant_val',1.33740305900573730468e+00,1798152353567,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('1d_99_nsde_pinball_ratio',5.81980389977742929019e-01,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('1d_99_nsde_breach_rate',1.58730158730158166235e-03,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('1d_99_nsde_too_many_breaches',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('1d_99_fhs_iv_breach_rate',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('1d_99_fhs_iv_too_many_breaches',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/days',9.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/skipped',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/days',9.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/skipped',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/var99/coverage_median',1.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/var99/coverage_mean',9.98412698412698418337e-01,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/var99/kupiec_fail',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/var99/kupiec_fail_upper',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/var99/band_fail',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/var99/binomial_fail',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/var99/overlap_fail',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/var99/overlap_fail_upper',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/var99/independence_fail',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/var99/conditional_fail',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/var99/basel_green',9.85714285714285765038e-01,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/var99/basel_yellow',1.42857142857142852682e-02,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/var99/basel_red',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/var99/trough_to_peak',8.56717547692879888288e-01,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/var99/rise_5d',1.3629157038551367731e-01,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/var99/pinball',1.43855425449223417455e-01,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/var99/pinball_ratio',5.81980389977742929019e-01,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/var99/pinball_ratio_hedged',5.55449256668687829652e-01,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/coverage_median',1.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/coverage_mean',1.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/kupiec_fail',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/kupiec_fail_upper',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/band_fail',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/binomial_fail',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/overlap_fail',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/overlap_fail_upper',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/independence_fail',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/conditional_fail',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/basel_green',1.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/basel_yellow',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/basel_red',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/trough_to_peak',8.36999537091700718249e-01,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/rise_5d',0.0893453824263919,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/pinball',2.46411832544239733921e-01,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/pinball_ratio',1.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/var99/pinball_ratio_hedged',1.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/es97.5/acerbi_szekely',1.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/es97.5/acerbi_szekely_fail',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/es97.5/fz_loss',1.08740532313048232637e+00,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/es97.5/fz_difference',-4.68704688522010082252e-01,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/es97.5/acerbi_szekely',1.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/es97.5/acerbi_szekely_fail',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/es97.5/fz_loss',1.55611001165249240862e+00,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/es97.5/fz_difference',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/flags/start_moved',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/flags/reflected',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/flags/repaired',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/nsde/h1/flags/bounded',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/flags/zero_volatility',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
INSERT INTO "metrics" VALUES('backtest/SYN1/fhs_iv/h1/flags/bounded',0.0,1798152355880,'c6c17f8cb73a45dfab48ad97917ecd8f',0,0);
CREATE TABLE "model_definitions" (
	model_definition_id VARCHAR(36) NOT NULL, 
	name VARCHAR(255) NOT NULL, 
	secret_id VARCHAR(36), 
	provider VARCHAR(64) NOT NULL, 
	model_name VARCHAR(256) NOT NULL, 
	created_by VARCHAR(255), 
	created_at BIGINT NOT NULL, 
	last_updated_by VARCHAR(255), 
	last_updated_at BIGINT NOT NULL, 
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	CONSTRAINT model_definitions_pk PRIMARY KEY (model_definition_id), 
	CONSTRAINT fk_model_definitions_secret_id FOREIGN KEY(secret_id) REFERENCES secrets (secret_id) ON DELETE SET NULL, 
	CONSTRAINT uq_model_definitions_workspace_name UNIQUE (workspace, name)
);
CREATE TABLE "model_version_tags" (
	"key" VARCHAR(250) NOT NULL, 
	value TEXT, 
	name VARCHAR(256) NOT NULL, 
	version INTEGER NOT NULL, 
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	CONSTRAINT model_version_tag_pk PRIMARY KEY (workspace, "key", name, version), 
	CONSTRAINT fk_model_version_tags_model_versions FOREIGN KEY(workspace, name, version) REFERENCES model_versions (workspace, name, version) ON UPDATE CASCADE
);
CREATE TABLE "model_versions" (
	name VARCHAR(256) NOT NULL, 
	version INTEGER NOT NULL, 
	creation_time BIGINT, 
	last_updated_time BIGINT, 
	description VARCHAR(5000), 
	user_id VARCHAR(256), 
	current_stage VARCHAR(20), 
	source VARCHAR(500), 
	run_id VARCHAR(32), 
	status VARCHAR(20), 
	status_message VARCHAR(500), 
	run_link VARCHAR(500), 
	storage_location VARCHAR(500), 
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	CONSTRAINT model_version_pk PRIMARY KEY (workspace, name, version), 
	CONSTRAINT fk_model_versions_registered_models FOREIGN KEY(workspace, name) REFERENCES registered_models (workspace, name) ON UPDATE CASCADE
);
INSERT INTO "model_versions" VALUES('nsde-risk',1,1798152357000,1798152357000,NULL,NULL,'None','file://@HOME@/mlruns/artifacts/c6c17f8cb73a45dfab48ad97917ecd8f/artifacts/model','c6c17f8cb73a45dfab48ad97917ecd8f','READY',NULL,NULL,'file://@HOME@/mlruns/artifacts/c6c17f8cb73a45dfab48ad97917ecd8f/artifacts/model','default');
CREATE TABLE online_scoring_configs (
	online_scoring_config_id VARCHAR(36) NOT NULL, 
	scorer_id VARCHAR(36) NOT NULL, 
	sample_rate FLOAT NOT NULL, 
	experiment_id INTEGER NOT NULL, 
	filter_string TEXT, 
	CONSTRAINT online_scoring_config_pk PRIMARY KEY (online_scoring_config_id), 
	CONSTRAINT fk_online_scoring_configs_scorer_id FOREIGN KEY(scorer_id) REFERENCES scorers (scorer_id) ON DELETE CASCADE, 
	CONSTRAINT fk_online_scoring_configs_experiment_id FOREIGN KEY(experiment_id) REFERENCES experiments (experiment_id)
);
CREATE TABLE "params" (
	"key" VARCHAR(250) NOT NULL, 
	value VARCHAR(8000) NOT NULL, 
	run_uuid VARCHAR(32) NOT NULL, 
	CONSTRAINT param_pk PRIMARY KEY ("key", run_uuid), 
	FOREIGN KEY(run_uuid) REFERENCES runs (run_uuid)
);
INSERT INTO "params" VALUES('dataset','synthetic_small','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('experiment','null','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.start','2017-11-01','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.end','2019-01-15','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.underlyings','[SYN1]','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.days','[30,91,182]','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.deltas','[0.2,0.35,0.5,0.65,0.8]','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.seed','11','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.test_start','2019-01-01','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.test_end','null','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.min_days','7.0','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.max_days','1100.0','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.max_spread','1.0','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.min_delta','0.02','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.smoothing','0.5','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.fill_days','5','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.drop_stale','true','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.drop_spikes','true','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.spike_size','0.15','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.lattice_days','[]','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.lattice_deltas','[]','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dataset.calendar','null','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('factors.kinds','[statistical,static]','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('factors.seed','0','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('secondary.count','3','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.joint','false','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.sparsity','0.5','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.epochs','5','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.prune_epochs','20','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.batch_size','512','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.learning_rate','0.001','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.dropout','0.1','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.validation','0.1','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.depth','3','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.width','16','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.index_width','8','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.ensemble','4','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.adaptive.factors','16','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.adaptive.joint','true','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.adaptive.inputs','[own,index,volatility,calendar]','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.adaptive.learn','[drift,scale,correlation]','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.adaptive.likelihood','student','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.adaptive.degrees','6.0','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.adaptive.shrinkage','10.0','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.adaptive.width','16','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.adaptive.epochs','30','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('dynamics.patience','20','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('backtest.underlyings','[SYN1]','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('backtest.horizons','[1]','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('backtest.levels','[0.99]','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('backtest.scenarios','500','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('backtest.refit_every','null','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('backtest.window','null','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('backtest.listed','null','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('backtest.marks','quotes','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('backtest.currency','null','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('backtest.fx','null','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('backtest.book','null','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('engines','[nsde,fhs_iv]','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('engine.nsde._target_','nsde_risk.scenarios.nsde.NeuralSde','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('engine.nsde.anchor','true','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('engine.nsde.repair','true','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('engine.fhs_iv._target_','nsde_risk.scenarios.historical.HistoricalIv','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('engine.fhs_iv.filtered','true','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('engine.fhs_iv.window','1000','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('engine.fhs_iv.decay','0.95','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('seed','0','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('network._target_','nsde_risk.dynamics.layers.Perceptron','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('network.activation','relu','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('optimizer._target_','torch.optim.Adam','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('optimizer.betas','[0.9,0.999]','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('optimizer.eps','1e-08','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('optimizer.weight_decay','0.0','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('optimizer.scheduler','null','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('trainer.accelerator','cpu','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('trainer.gradient_clip_val','null','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('trainer.accumulate_grad_batches','1','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "params" VALUES('trainer.callbacks','{}','c6c17f8cb73a45dfab48ad97917ecd8f');
CREATE TABLE "registered_model_aliases" (
	alias VARCHAR(256) NOT NULL, 
	version INTEGER NOT NULL, 
	name VARCHAR(256) NOT NULL, 
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	CONSTRAINT registered_model_alias_pk PRIMARY KEY (workspace, name, alias), 
	CONSTRAINT fk_registered_model_aliases_registered_models FOREIGN KEY(workspace, name) REFERENCES registered_models (workspace, name) ON DELETE CASCADE ON UPDATE CASCADE
);
CREATE TABLE "registered_model_tags" (
	"key" VARCHAR(250) NOT NULL, 
	value VARCHAR(5000), 
	name VARCHAR(256) NOT NULL, 
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	CONSTRAINT registered_model_tag_pk PRIMARY KEY (workspace, "key", name), 
	CONSTRAINT fk_registered_model_tags_registered_models FOREIGN KEY(workspace, name) REFERENCES registered_models (workspace, name) ON UPDATE CASCADE
);
CREATE TABLE "registered_models" (
	name VARCHAR(256) NOT NULL, 
	creation_time BIGINT, 
	last_updated_time BIGINT, 
	description VARCHAR(5000), 
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	CONSTRAINT registered_model_pk PRIMARY KEY (workspace, name)
);
INSERT INTO "registered_models" VALUES('nsde-risk',1798152356993,1798152357000,NULL,'default');
CREATE TABLE review_queue_items (
	queue_id VARCHAR(36) NOT NULL, 
	item_type VARCHAR(16) NOT NULL, 
	item_id VARCHAR(50) NOT NULL, 
	status VARCHAR(16) NOT NULL, 
	completed_by VARCHAR(250), 
	completed_time_ms BIGINT, 
	creation_time_ms BIGINT NOT NULL, 
	last_update_time_ms BIGINT NOT NULL, 
	CONSTRAINT review_queue_items_pk PRIMARY KEY (queue_id, item_id), 
	CONSTRAINT fk_review_queue_items_queue_id FOREIGN KEY(queue_id) REFERENCES review_queues (queue_id) ON DELETE CASCADE
);
CREATE TABLE review_queue_label_schemas (
	queue_id VARCHAR(36) NOT NULL, 
	schema_id VARCHAR(36) NOT NULL, 
	CONSTRAINT review_queue_label_schemas_pk PRIMARY KEY (queue_id, schema_id), 
	CONSTRAINT fk_review_queue_label_schemas_queue_id FOREIGN KEY(queue_id) REFERENCES review_queues (queue_id) ON DELETE CASCADE
);
CREATE TABLE review_queue_users (
	queue_id VARCHAR(36) NOT NULL, 
	user_id VARCHAR(250) NOT NULL, 
	CONSTRAINT review_queue_users_pk PRIMARY KEY (queue_id, user_id), 
	CONSTRAINT fk_review_queue_users_queue_id FOREIGN KEY(queue_id) REFERENCES review_queues (queue_id) ON DELETE CASCADE
);
CREATE TABLE review_queues (
	queue_id VARCHAR(36) NOT NULL, 
	experiment_id INTEGER NOT NULL, 
	name VARCHAR(250) NOT NULL, 
	queue_type VARCHAR(16) NOT NULL, 
	created_by VARCHAR(255), 
	creation_time_ms BIGINT NOT NULL, 
	last_update_time_ms BIGINT NOT NULL, 
	name_key VARCHAR(250) NOT NULL, 
	CONSTRAINT review_queues_pk PRIMARY KEY (queue_id), 
	CONSTRAINT fk_review_queues_experiment_id FOREIGN KEY(experiment_id) REFERENCES experiments (experiment_id) ON DELETE CASCADE, 
	CONSTRAINT uq_review_queues_experiment_name_key UNIQUE (experiment_id, name_key)
);
CREATE TABLE "runs" (
	run_uuid VARCHAR(32) NOT NULL, 
	name VARCHAR(250), 
	source_type VARCHAR(20), 
	source_name VARCHAR(500), 
	entry_point_name VARCHAR(50), 
	user_id VARCHAR(256), 
	status VARCHAR(9), 
	start_time BIGINT, 
	end_time BIGINT, 
	source_version VARCHAR(50), 
	lifecycle_stage VARCHAR(20), 
	artifact_uri VARCHAR(200), 
	experiment_id INTEGER, deleted_time BIGINT, 
	CONSTRAINT run_pk PRIMARY KEY (run_uuid), 
	CONSTRAINT runs_lifecycle_stage CHECK (lifecycle_stage IN ('active', 'deleted')), 
	CONSTRAINT source_type CHECK (source_type IN ('NOTEBOOK', 'JOB', 'LOCAL', 'UNKNOWN', 'PROJECT')), 
	FOREIGN KEY(experiment_id) REFERENCES experiments (experiment_id), 
	CHECK (status IN ('SCHEDULED', 'FAILED', 'FINISHED', 'RUNNING', 'KILLED'))
);
INSERT INTO "runs" VALUES('c6c17f8cb73a45dfab48ad97917ecd8f','synthetic_small ...ngines=[nsde,fhs_iv] horizons=d1','UNKNOWN','','','unknown','FINISHED',1798152325638,1798152357046,'','active','file://@HOME@/mlruns/artifacts/c6c17f8cb73a45dfab48ad97917ecd8f/artifacts',1,NULL);
CREATE TABLE scheduler_leases (
	lease_key VARCHAR(255) NOT NULL, 
	acquired_at BIGINT NOT NULL, 
	ttl_seconds INTEGER NOT NULL, 
	CONSTRAINT scheduler_leases_pk PRIMARY KEY (lease_key)
);
CREATE TABLE scorer_versions (
	scorer_id VARCHAR(36) NOT NULL, 
	scorer_version INTEGER NOT NULL, 
	serialized_scorer TEXT NOT NULL, 
	creation_time BIGINT, 
	CONSTRAINT scorer_version_pk PRIMARY KEY (scorer_id, scorer_version), 
	CONSTRAINT fk_scorer_versions_scorer_id FOREIGN KEY(scorer_id) REFERENCES scorers (scorer_id) ON DELETE CASCADE
);
CREATE TABLE scorers (
	experiment_id INTEGER NOT NULL, 
	scorer_name VARCHAR(256) NOT NULL, 
	scorer_id VARCHAR(36) NOT NULL, 
	CONSTRAINT scorer_pk PRIMARY KEY (scorer_id), 
	CONSTRAINT fk_scorers_experiment_id FOREIGN KEY(experiment_id) REFERENCES experiments (experiment_id) ON DELETE CASCADE
);
CREATE TABLE "secrets" (
	secret_id VARCHAR(36) NOT NULL, 
	secret_name VARCHAR(255) NOT NULL, 
	encrypted_value BLOB NOT NULL, 
	wrapped_dek BLOB NOT NULL, 
	kek_version INTEGER NOT NULL, 
	masked_value VARCHAR(500) NOT NULL, 
	provider VARCHAR(64), 
	auth_config TEXT, 
	description TEXT, 
	created_by VARCHAR(255), 
	created_at BIGINT NOT NULL, 
	last_updated_by VARCHAR(255), 
	last_updated_at BIGINT NOT NULL, 
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	CONSTRAINT secrets_pk PRIMARY KEY (secret_id), 
	CONSTRAINT uq_secrets_workspace_secret_name UNIQUE (workspace, secret_name)
);
CREATE TABLE skill_aliases (
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	organization VARCHAR(64) DEFAULT '' NOT NULL, 
	name VARCHAR(128) NOT NULL, 
	alias VARCHAR(256) NOT NULL, 
	version INTEGER NOT NULL, 
	CONSTRAINT skill_aliases_pk PRIMARY KEY (workspace, organization, name, alias), 
	CONSTRAINT skill_aliases_skill_fkey FOREIGN KEY(workspace, organization, name) REFERENCES skills (workspace, organization, name) ON DELETE CASCADE ON UPDATE CASCADE
);
CREATE TABLE skill_tags (
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	organization VARCHAR(64) DEFAULT '' NOT NULL, 
	name VARCHAR(128) NOT NULL, 
	"key" VARCHAR(250) NOT NULL, 
	value TEXT, 
	CONSTRAINT skill_tags_pk PRIMARY KEY (workspace, organization, name, "key"), 
	CONSTRAINT skill_tags_skill_fkey FOREIGN KEY(workspace, organization, name) REFERENCES skills (workspace, organization, name) ON DELETE CASCADE ON UPDATE CASCADE
);
CREATE TABLE skill_version_tags (
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	organization VARCHAR(64) DEFAULT '' NOT NULL, 
	name VARCHAR(128) NOT NULL, 
	version INTEGER NOT NULL, 
	"key" VARCHAR(250) NOT NULL, 
	value TEXT, 
	CONSTRAINT skill_version_tags_pk PRIMARY KEY (workspace, organization, name, version, "key"), 
	CONSTRAINT skill_version_tags_version_fkey FOREIGN KEY(workspace, organization, name, version) REFERENCES skill_versions (workspace, organization, name, version) ON DELETE CASCADE ON UPDATE CASCADE
);
CREATE TABLE skill_versions (
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	organization VARCHAR(64) DEFAULT '' NOT NULL, 
	name VARCHAR(128) NOT NULL, 
	version INTEGER NOT NULL, 
	source_type VARCHAR(20), 
	source VARCHAR(2048), 
	ref VARCHAR(2048), 
	subpath VARCHAR(2048), 
	digest VARCHAR(64), 
	status VARCHAR(20) DEFAULT 'active' NOT NULL, 
	created_by VARCHAR(256), 
	last_updated_by VARCHAR(256), 
	created_at BIGINT NOT NULL, 
	last_updated_at BIGINT NOT NULL, 
	CONSTRAINT skill_versions_pk PRIMARY KEY (workspace, organization, name, version), 
	CONSTRAINT skill_versions_skill_fkey FOREIGN KEY(workspace, organization, name) REFERENCES skills (workspace, organization, name) ON DELETE CASCADE ON UPDATE CASCADE
);
CREATE TABLE skills (
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	organization VARCHAR(64) DEFAULT '' NOT NULL, 
	name VARCHAR(128) NOT NULL, 
	description TEXT, 
	icons JSON, 
	search_text TEXT, 
	created_by VARCHAR(256), 
	last_updated_by VARCHAR(256), 
	created_at BIGINT NOT NULL, 
	last_updated_at BIGINT NOT NULL, 
	CONSTRAINT skills_pk PRIMARY KEY (workspace, organization, name)
);
CREATE TABLE span_metrics (
	trace_id VARCHAR(50) NOT NULL, 
	span_id VARCHAR(50) NOT NULL, 
	"key" VARCHAR(250) NOT NULL, 
	value FLOAT, 
	CONSTRAINT span_metrics_pk PRIMARY KEY (trace_id, span_id, "key"), 
	CONSTRAINT fk_span_metrics_span FOREIGN KEY(trace_id, span_id) REFERENCES spans (trace_id, span_id) ON DELETE CASCADE
);
CREATE TABLE "spans" (
	trace_id VARCHAR(50) NOT NULL, 
	experiment_id INTEGER NOT NULL, 
	span_id VARCHAR(50) NOT NULL, 
	parent_span_id VARCHAR(50), 
	name TEXT, 
	type VARCHAR(500), 
	status VARCHAR(50) NOT NULL, 
	start_time_unix_nano BIGINT NOT NULL, 
	end_time_unix_nano BIGINT, 
	duration_ns BIGINT GENERATED ALWAYS AS (end_time_unix_nano - start_time_unix_nano) STORED, 
	content TEXT NOT NULL, 
	input_cost FLOAT, 
	output_cost FLOAT, 
	total_cost FLOAT, 
	model_name VARCHAR(500), 
	model_provider VARCHAR(500), 
	CONSTRAINT spans_pk PRIMARY KEY (trace_id, span_id), 
	CONSTRAINT fk_spans_experiment_id FOREIGN KEY(experiment_id) REFERENCES experiments (experiment_id), 
	CONSTRAINT fk_spans_trace_id FOREIGN KEY(trace_id) REFERENCES trace_info (request_id) ON DELETE CASCADE
);
CREATE TABLE sql_assessment_daily_rollups (
	id INTEGER NOT NULL, 
	experiment_id INTEGER NOT NULL, 
	rollup_day DATE NOT NULL, 
	metric_name VARCHAR(250) NOT NULL, 
	grouping_set VARCHAR(50) NOT NULL, 
	sample_count BIGINT NOT NULL, 
	sum_value FLOAT, 
	min_value FLOAT, 
	max_value FLOAT, 
	CONSTRAINT sql_assessment_daily_rollups_pk PRIMARY KEY (id)
);
CREATE TABLE sql_span_cost_daily_rollups (
	id INTEGER NOT NULL, 
	experiment_id INTEGER NOT NULL, 
	rollup_day DATE NOT NULL, 
	metric_name VARCHAR(250) NOT NULL, 
	grouping_set VARCHAR(50) NOT NULL, 
	model_name VARCHAR(500), 
	model_provider VARCHAR(500), 
	sample_count BIGINT NOT NULL, 
	sum_value FLOAT, 
	min_value FLOAT, 
	max_value FLOAT, 
	CONSTRAINT sql_span_cost_daily_rollups_pk PRIMARY KEY (id)
);
CREATE TABLE sql_trace_metric_daily_rollups (
	id INTEGER NOT NULL, 
	experiment_id INTEGER NOT NULL, 
	rollup_day DATE NOT NULL, 
	metric_name VARCHAR(250) NOT NULL, 
	grouping_set VARCHAR(50) NOT NULL, 
	trace_status VARCHAR(50), 
	sample_count BIGINT NOT NULL, 
	sum_value FLOAT, 
	min_value FLOAT, 
	max_value FLOAT, 
	p50_value FLOAT, 
	p90_value FLOAT, 
	p99_value FLOAT, 
	CONSTRAINT sql_trace_metric_daily_rollups_pk PRIMARY KEY (id)
);
CREATE TABLE sql_trace_rollup_rebuild_queue (
	experiment_id INTEGER NOT NULL, 
	rollup_day DATE NOT NULL, 
	rollup_family VARCHAR(50) NOT NULL, 
	CONSTRAINT sql_trace_rollup_rebuild_queue_pk PRIMARY KEY (experiment_id, rollup_day, rollup_family)
);
CREATE TABLE "tags" (
	"key" VARCHAR(250) NOT NULL, 
	value VARCHAR(8000), 
	run_uuid VARCHAR(32) NOT NULL, 
	CONSTRAINT tag_pk PRIMARY KEY ("key", run_uuid), 
	FOREIGN KEY(run_uuid) REFERENCES runs (run_uuid)
);
INSERT INTO "tags" VALUES('nsde_risk.folder','@HOME@/outputs/run','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "tags" VALUES('nsde_risk.code','d2692bb329efa0229d306ef540a34dfe','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "tags" VALUES('nsde_risk.seedless_engines','fhs_iv','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "tags" VALUES('nsde_risk.order','001798152321507.999999','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "tags" VALUES('mlflow.note.content','```text
Synthetic data. Test window: 2019-01-02 to 2019-01-15. Primary factors: MAPE 1.54%, PDA 24.18%, PSAS 0.00%.

                                              too many   Basel  pinball           trough
underlying  engine  horizon  level  coverage  breaches   green    ratio  hedged  to peak
────────────────────────────────────────────────────────────────────────────────────────
SYN1        nsde         1d   0.99    0.9984      0.0%   98.6%    0.582   0.555     0.86
SYN1        fhs_iv       1d   0.99    1.0000      0.0%  100.0%    1.000   1.000     0.84
Percentages are shares of portfolios, in tests that allow for overlap.
A pinball ratio below 1 beats fhs_iv.
```

```text
nsde-risk run dataset=synthetic_small dataset.start=2017-11-01 \
  dataset.end=2019-01-15 ''dataset.underlyings=[SYN1]'' ''dataset.days=[30,91,182]'' \
  ''dataset.deltas=[0.2,0.35,0.5,0.65,0.8]'' budget=smoke dynamics.width=16 \
  dynamics.index_width=8 secondary.count=3 ''backtest.levels=[0.99]'' \
  ''engines=[nsde,fhs_iv]'' horizons=d1 report.enabled=false home=@HOME@
```','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "tags" VALUES('nsde_risk.host','@HOST@','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "tags" VALUES('nsde_risk.version','0.1.0','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "tags" VALUES('nsde_risk.lock','@HOME@/outputs/cache/running/0f768a2709af4074932266afc6a2effd.lock','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "tags" VALUES('mlflow.runName','synthetic_small ...ngines=[nsde,fhs_iv] horizons=d1','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "tags" VALUES('data.fingerprint','c11728dadfadb3ae58c9215d691f8e97','c6c17f8cb73a45dfab48ad97917ecd8f');
INSERT INTO "tags" VALUES('data.test_window','2019-01-02 to 2019-01-15','c6c17f8cb73a45dfab48ad97917ecd8f');
CREATE TABLE "trace_info" (
	request_id VARCHAR(50) NOT NULL, 
	experiment_id INTEGER NOT NULL, 
	timestamp_ms BIGINT NOT NULL, 
	execution_time_ms BIGINT, 
	status VARCHAR(50) NOT NULL, 
	client_request_id VARCHAR(50), 
	request_preview VARCHAR(1000), 
	response_preview VARCHAR(1000), 
	db_payload_generation INTEGER DEFAULT '0' NOT NULL, trace_name VARCHAR(4096), session_id VARCHAR(250), input_tokens BIGINT, output_tokens BIGINT, total_tokens BIGINT, cache_read_input_tokens BIGINT, cache_creation_input_tokens BIGINT, cache_creation_input_tokens_above_1hr BIGINT, input_cost FLOAT, output_cost FLOAT, total_cost FLOAT, 
	CONSTRAINT trace_info_pk PRIMARY KEY (request_id), 
	CONSTRAINT fk_trace_info_experiment_id FOREIGN KEY(experiment_id) REFERENCES experiments (experiment_id) ON DELETE CASCADE
);
CREATE TABLE trace_metrics (
	request_id VARCHAR(50) NOT NULL, 
	"key" VARCHAR(250) NOT NULL, 
	value FLOAT, 
	CONSTRAINT trace_metrics_pk PRIMARY KEY (request_id, "key"), 
	CONSTRAINT fk_trace_metrics_request_id FOREIGN KEY(request_id) REFERENCES trace_info (request_id) ON DELETE CASCADE
);
CREATE TABLE "trace_request_metadata" (
	"key" VARCHAR(250) NOT NULL, 
	value VARCHAR(8000), 
	request_id VARCHAR(50) NOT NULL, 
	CONSTRAINT trace_request_metadata_pk PRIMARY KEY ("key", request_id), 
	CONSTRAINT fk_trace_request_metadata_request_id FOREIGN KEY(request_id) REFERENCES trace_info (request_id) ON DELETE CASCADE
);
CREATE TABLE "trace_tags" (
	"key" VARCHAR(250) NOT NULL, 
	value VARCHAR(8000), 
	request_id VARCHAR(50) NOT NULL, 
	CONSTRAINT trace_tag_pk PRIMARY KEY ("key", request_id), 
	CONSTRAINT fk_trace_tags_request_id FOREIGN KEY(request_id) REFERENCES trace_info (request_id) ON DELETE CASCADE
);
CREATE TABLE webhook_events (
	webhook_id VARCHAR(256) NOT NULL, 
	entity VARCHAR(50) NOT NULL, 
	action VARCHAR(50) NOT NULL, 
	CONSTRAINT webhook_event_pk PRIMARY KEY (webhook_id, entity, action), 
	FOREIGN KEY(webhook_id) REFERENCES webhooks (webhook_id) ON DELETE cascade
);
CREATE TABLE "webhooks" (
	webhook_id VARCHAR(256) NOT NULL, 
	name VARCHAR(256) NOT NULL, 
	description VARCHAR(1000), 
	url VARCHAR(500) NOT NULL, 
	status VARCHAR(20) DEFAULT 'ACTIVE' NOT NULL, 
	secret VARCHAR(1000), 
	creation_timestamp BIGINT, 
	last_updated_timestamp BIGINT, 
	deleted_timestamp BIGINT, 
	workspace VARCHAR(63) DEFAULT 'default' NOT NULL, 
	CONSTRAINT webhook_pk PRIMARY KEY (webhook_id)
);
CREATE TABLE workspaces (
	name VARCHAR(63) NOT NULL, 
	description TEXT, 
	default_artifact_root TEXT, trace_archival_location TEXT, trace_archival_retention VARCHAR(32), 
	CONSTRAINT workspaces_pk PRIMARY KEY (name)
);
INSERT INTO "workspaces" VALUES('default','Default workspace for legacy resources',NULL,NULL,NULL);
CREATE INDEX index_metrics_run_uuid ON metrics (run_uuid);
CREATE INDEX index_latest_metrics_run_uuid ON latest_metrics (run_uuid);
CREATE INDEX index_inputs_destination_type_destination_id_source_type ON inputs (destination_type, destination_id, source_type);
CREATE INDEX index_inputs_input_uuid ON inputs (input_uuid);
CREATE INDEX index_params_run_uuid ON params (run_uuid);
CREATE INDEX index_trace_tags_request_id ON trace_tags (request_id);
CREATE INDEX index_trace_request_metadata_request_id ON trace_request_metadata (request_id);
CREATE INDEX index_tags_run_uuid ON tags (run_uuid);
CREATE INDEX index_datasets_experiment_id_dataset_source_type ON datasets (experiment_id, dataset_source_type);
CREATE INDEX index_datasets_dataset_uuid ON datasets (dataset_uuid);
CREATE INDEX index_logged_model_metrics_model_id ON logged_model_metrics (model_id);
CREATE INDEX index_entity_associations_association_id ON entity_associations (association_id);
CREATE INDEX index_entity_associations_reverse_lookup ON entity_associations (destination_type, destination_id, source_type, source_id);
CREATE INDEX idx_webhook_events_entity ON webhook_events (entity);
CREATE INDEX idx_webhook_events_action ON webhook_events (action);
CREATE INDEX idx_webhook_events_entity_action ON webhook_events (entity, action);
CREATE UNIQUE INDEX index_scorers_experiment_id_scorer_name ON scorers (experiment_id, scorer_name);
CREATE INDEX index_scorer_versions_scorer_id ON scorer_versions (scorer_id);
CREATE INDEX index_evaluation_dataset_tags_dataset_id ON evaluation_dataset_tags (dataset_id);
CREATE INDEX index_evaluation_dataset_records_dataset_id ON evaluation_dataset_records (dataset_id);
CREATE INDEX index_endpoint_model_mappings_endpoint_id ON endpoint_model_mappings (endpoint_id);
CREATE INDEX index_endpoint_model_mappings_model_definition_id ON endpoint_model_mappings (model_definition_id);
CREATE INDEX index_endpoint_tags_endpoint_id ON endpoint_tags (endpoint_id);
CREATE INDEX index_trace_metrics_request_id ON trace_metrics (request_id);
CREATE UNIQUE INDEX unique_endpoint_model_linkage_mapping ON endpoint_model_mappings (endpoint_id, model_definition_id, linkage_type);
CREATE INDEX index_span_metrics_trace_id_span_id ON span_metrics (trace_id, span_id);
CREATE INDEX index_evaluation_datasets_name ON evaluation_datasets (name);
CREATE INDEX index_evaluation_datasets_created_time ON evaluation_datasets (created_time);
CREATE INDEX idx_webhooks_status ON webhooks (status);
CREATE INDEX idx_webhooks_name ON webhooks (name);
CREATE TRIGGER prevent_secrets_aad_mutation
BEFORE UPDATE ON secrets
FOR EACH ROW
WHEN OLD.secret_id != NEW.secret_id OR OLD.secret_name != NEW.secret_name
BEGIN
    SELECT RAISE(ABORT, 'secret_id and secret_name are immutable (used as AAD in encryption)');
END;
CREATE INDEX index_model_definitions_secret_id ON model_definitions (secret_id);
CREATE INDEX index_model_definitions_provider ON model_definitions (provider);
CREATE INDEX index_jobs_name_status_creation_time ON jobs (job_name, workspace, status, creation_time);
CREATE INDEX idx_experiments_workspace ON experiments (workspace);
CREATE INDEX idx_registered_models_workspace ON registered_models (workspace);
CREATE INDEX idx_experiments_workspace_creation_time ON experiments (workspace, creation_time);
CREATE INDEX idx_evaluation_datasets_workspace ON evaluation_datasets (workspace);
CREATE INDEX idx_webhooks_workspace ON webhooks (workspace);
CREATE INDEX idx_secrets_workspace ON secrets (workspace);
CREATE INDEX idx_endpoints_workspace ON endpoints (workspace);
CREATE INDEX idx_model_definitions_workspace ON model_definitions (workspace);
CREATE INDEX idx_budget_policies_workspace ON budget_policies (workspace);
CREATE INDEX index_issues_experiment_id ON issues (experiment_id);
CREATE INDEX index_issues_source_run_id ON issues (source_run_id);
CREATE INDEX index_issues_status ON issues (status);
CREATE INDEX index_metrics_run_uuid_key_step ON metrics (run_uuid, "key", step);
CREATE INDEX idx_guardrails_workspace ON guardrails (workspace);
CREATE INDEX idx_guardrails_scorer ON guardrails (scorer_id, scorer_version);
CREATE INDEX idx_guardrail_configs_endpoint_id ON guardrail_configs (endpoint_id);
CREATE INDEX idx_guardrail_configs_guardrail_id ON guardrail_configs (guardrail_id);
CREATE INDEX idx_model_version_tags_workspace_name_version ON model_version_tags (workspace, name, version);
CREATE INDEX idx_registered_model_tags_workspace_name ON registered_model_tags (workspace, name);
CREATE INDEX index_label_schemas_experiment_id ON label_schemas (experiment_id);
CREATE INDEX index_review_queues_experiment_id ON review_queues (experiment_id);
CREATE INDEX index_review_queue_users_user_id ON review_queue_users (user_id);
CREATE INDEX index_review_queue_items_queue_id_status ON review_queue_items (queue_id, status);
CREATE INDEX index_review_queue_items_item_id ON review_queue_items (item_id);
CREATE INDEX index_review_queue_label_schemas_schema_id ON review_queue_label_schemas (schema_id);
CREATE INDEX idx_mcp_server_versions_latest ON mcp_server_versions (workspace, name, status, version_major DESC, version_minor DESC, version_patch DESC);
CREATE INDEX ix_mcp_access_endpoints_server_name ON mcp_access_endpoints (workspace, server_name);
CREATE INDEX ix_mcp_access_endpoints_version ON mcp_access_endpoints (workspace, server_name, server_version);
CREATE INDEX ix_mcp_access_endpoints_alias ON mcp_access_endpoints (workspace, server_name, server_alias);
CREATE INDEX idx_budget_policies_target_value ON budget_policies (target_value);
CREATE INDEX index_trace_info_experiment_id_timestamp_ms ON trace_info (experiment_id, timestamp_ms);
CREATE INDEX index_trace_info_timestamp_ms_request_id ON trace_info (timestamp_ms, request_id);
CREATE INDEX index_assessments_last_updated_timestamp ON assessments (last_updated_timestamp);
CREATE INDEX index_assessments_assessment_type ON assessments (assessment_type);
CREATE INDEX index_assessments_trace_id_created_timestamp ON assessments (trace_id, created_timestamp);
CREATE INDEX index_assessments_run_id_created_timestamp ON assessments (run_id, created_timestamp);
CREATE INDEX index_spans_experiment_id_duration ON spans (experiment_id, duration_ns);
CREATE INDEX index_spans_experiment_id_status_type ON spans (experiment_id, status, type);
CREATE INDEX index_spans_experiment_id_start_time ON spans (experiment_id, start_time_unix_nano);
CREATE INDEX index_spans_experiment_id_type_status ON spans (experiment_id, type, status);
CREATE INDEX index_trace_info_experiment_id_session_id ON trace_info (experiment_id, session_id);
CREATE INDEX idx_trace_rollups_lookup ON sql_trace_metric_daily_rollups (experiment_id, rollup_day, metric_name, grouping_set, trace_status);
CREATE INDEX idx_span_cost_rollups_lookup ON sql_span_cost_daily_rollups (experiment_id, rollup_day, metric_name, grouping_set, model_name, model_provider);
CREATE INDEX idx_assessment_rollups_lookup ON sql_assessment_daily_rollups (experiment_id, rollup_day, metric_name, grouping_set);
CREATE INDEX idx_spans_cost_trace_time_cover ON spans (trace_id, start_time_unix_nano);
CREATE INDEX idx_spans_cost_exp_time_cover ON spans (experiment_id, start_time_unix_nano);
CREATE INDEX idx_assessments_exp_trace_ts ON assessments (experiment_id, trace_timestamp_ms);
CREATE INDEX idx_assessments_exp_trace_ts_name ON assessments (experiment_id, trace_timestamp_ms, name);
CREATE INDEX idx_assessments_exp_name_valid ON assessments (experiment_id, name, valid);
CREATE INDEX index_job_locks_job_id ON job_locks (job_id);
CREATE INDEX index_jobs_status_lease_expires_at ON jobs (status, lease_expires_at);
CREATE INDEX ix_skill_versions_latest_lookup ON skill_versions (workspace, organization, name, status, version);
CREATE INDEX ix_skill_versions_digest ON skill_versions (workspace, organization, name, digest);
CREATE INDEX index_issues_experiment_last_seen ON issues (experiment_id, last_seen_timestamp);
CREATE INDEX index_issues_experiment_updated ON issues (experiment_id, last_updated_timestamp);
CREATE INDEX index_issue_categories_hash ON issue_categories (category_hash);
COMMIT;
